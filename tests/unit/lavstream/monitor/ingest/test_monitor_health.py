"""The standalone monitor finds lasting faults from the topics alone."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

from lavgrid import Estimator
from lavgrid.simulation import Simulator
from lavstream.monitor.ingest.health import MonitorHealth
from support.brokers import PATIENCE_SECONDS


def test_a_small_bias_reaches_the_health_tab_and_the_events(new_desk, estimator):
    desk = new_desk(Estimator(estimator.network, estimator.meters))
    desk.simulator = Simulator(estimator.meters, grid="g")

    async def monitor():
        health = MonitorHealth(desk.overview, {"g": desk.display}, {"g": ("auto", "off")})
        desk.recorder.on_solved = health.add_from_thread
        for _ in range(30):
            desk.send(desk.solve(errors={"Pf2-3": 3.5}), every=1.0)
        await asyncio.to_thread(desk.written)
        judging = asyncio.create_task(health.run())
        async with asyncio.timeout(PATIENCE_SECONDS):
            while desk.overview.health("g") is None:
                await asyncio.sleep(0.01)
        judging.cancel()

    with ThreadPoolExecutor(1) as thread:
        thread.submit(asyncio.run, monitor()).result()
    state = desk.state(health=True)
    assert [(each["name"], each["kind"]) for each in state["health"]["faults"]] == [
        ("Meter Pf2-3", "bias")
    ]
    assert (state["health"]["frames"], state["lasting"]["title"]) == (30, "1 lasting fault")
    assert "Lasting fault: meter Pf2-3" in desk.events()
    assert b'"meter Pf2-3","bias",1,' in desk.export(export="health")
