"""A file that is sent through Kafka is shown as a replay, by a worker and by a monitor."""

import json
import subprocess
import sys
from itertools import islice

from lavgrid import read_meters, read_network
from lavgrid.simulation import Scenario, Simulator
from lavstream.demo.pipeline import METERS
from lavstream.feeds.sinks import json_line
from support.brokers import Client, any_broker
from support.workers import Monitor, Worker, clean_environment


def test_it_ends_as_a_replay_and_not_as_a_stall(tmp_path):
    frames = Simulator(read_meters(METERS, read_network("ieee14")), Scenario(noise=0))
    path = tmp_path / "day.jsonl"
    path.write_bytes(b"".join(json_line(frame.snapshot) for frame in islice(frames, 5)))
    feed = [sys.executable, "-m", "lavstream", "feed", "file", path]
    with (
        any_broker() as broker,
        Client(broker) as client,
        Worker(client, "ieee14", METERS) as worker,
        Monitor(client) as monitor,
    ):
        worker.wait_until_ready()
        monitor.wait_until_ready()
        place = "--broker", client.broker, "--prefix", client.prefix
        subprocess.run([*feed, *place], check=True, timeout=120, env=clean_environment())
        for program in (worker, monitor):

            def title(program=program):
                status, text = program.get("/api/state?grid=default")
                return status == 200 and json.loads(text)["verdict"]["title"]

            program.wait_for(lambda: title() == "Replay has ended", title)
