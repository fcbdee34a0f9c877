"""The C37.118 client on real sockets, against scripted devices."""

import asyncio
import json
import re
import shutil
import signal
import socket
import subprocess
from contextlib import AsyncExitStack

import pytest
from prometheus_client import generate_latest

from lavstream.feeds.c37118.client import Concentrator
from lavstream.feeds.c37118.frames import FrameKind
from lavstream.feeds.c37118.mapping import Breaker, ChannelMap
from lavstream.feeds.c37118.sources import parse_sources
from lavstream.feeds.c37118.translation import Translator
from support.brokers import PATIENCE_SECONDS, free_port
from support.commands import run_command
from support.feed_runs import metric, new_feed, refusing_address, until
from support.paths import ROOT
from support.pmus import (
    DATA_OFF,
    DATA_ON,
    IDCODE,
    SEND_CFG2,
    Device,
    block,
    configuration,
    data,
    station,
)

MANUAL = ROOT / "docs/pmus.md"


def device(*runs, described=None):
    """It sends one run of frames for each command to start."""
    return Device({SEND_CFG2: [[described or configuration()]] * 100, DATA_ON: runs})


@pytest.fixture
def read(capsys):
    def read(devices, frames, *, listen=(), wait=PATIENCE_SECONDS, mapping=None, meanwhile=None):
        """The feed, and the snapshots that it printed. `devices` has each one's transport."""

        async def run():
            async with asyncio.timeout(PATIENCE_SECONDS), AsyncExitStack() as stack:
                served = [await stack.enter_async_context(d.serving(t)) for d, t in devices.items()]
                sources = parse_sources([*served, *listen], [IDCODE])
                translator = Translator(mapping or ChannelMap(), len(sources))
                reader = Concentrator(feed, sources, translator, FrameKind.CONFIGURATION_2, wait)
                running = feed.run(lambda _: reader.run())
                await asyncio.gather(running, *([meanwhile(feed)] if meanwhile else []))

        feed = new_feed(frames=frames, grid="north")
        asyncio.run(run())
        return feed, [json.loads(line) for line in capsys.readouterr().out.splitlines()]

    return read


def magnitudes(snapshots):
    return [{name: value[0] for name, value in each["values"].items()} for each in snapshots]


@pytest.mark.parametrize("transport", ["tcp", "udp"])
def test_it_asks_prints_so_many_frames_and_turns_the_data_off(read, transport):
    pmu = device([data(tick) for tick in range(1, 9)])
    _, snapshots = read(
        {pmu: transport}, 3, meanwhile=lambda _: until(lambda: DATA_OFF in pmu.commands)
    )
    assert magnitudes(snapshots) == [{"A.V": 1}, {"A.V": 2}, {"A.V": 3}]
    assert (snapshots[0]["grid"], snapshots[0]["time"]) == ("north", "2026-01-01T00:00:00.02Z")
    assert [*dict.fromkeys(pmu.commands)] == [SEND_CFG2, DATA_ON, DATA_OFF]


def test_it_listens_to_datagrams_that_come_unasked(read):
    address = "127.0.0.1", free_port()

    async def send(feed):
        with socket.socket(type=socket.SOCK_DGRAM) as pmu:
            await until(lambda: pmu.sendto(data(1), address) and metric(feed, "frames_total"))
            for datagram in (b"", configuration(), data(2)[:9], data(3)):
                pmu.sendto(datagram, address)

    _, snapshots = read({}, 1, listen=[f"listen://127.0.0.1:{address[1]}"], meanwhile=send)
    assert magnitudes(snapshots) == [{"A.V": 3}]


def test_sources_are_aligned_and_what_goes_wrong_is_counted(read):
    first = device([data(1), data(1), data(2)[:-1] + b"?", data(2), data(3, block(3, stat=0x8000))])
    second = device(
        [data(t, block(10 * t)) for t in (1, 2, 3)], described=configuration(station("B"))
    )
    feed, snapshots = read({first: "tcp", second: "udp"}, 3)
    assert magnitudes(snapshots) == [{"A.V": tick, "B.V": 10 * tick} for tick in (1, 2, 3)]
    assert [each.get("invalid", []) for each in snapshots] == [[], [], ["A.V"]]
    for outcome, count in {"used": 6, "repeated": 1, "damaged": 1, "late": 0}.items():
        assert metric(feed, "frames_total", outcome=outcome) == count
    assert metric(feed, "invalid_frames_total") == 1


def test_the_metrics_are_well_formed_and_in_the_manual(read):
    promtool = shutil.which("promtool") or pytest.skip("needs promtool")
    feed, _ = read({device([data(1)]): "tcp"}, 1)
    page = generate_latest(feed.metrics.registry).decode()
    subprocess.run([promtool, "check", "metrics"], input=page, text=True, check=True)
    table = MANUAL.read_text().partition("## Metrics")[2]
    listed = re.findall(r"^\| `(\w+)", table, re.MULTILINE)
    assert sorted(listed) == sorted(re.findall(r"# TYPE lavstream_feed_(\w+)", page))


def test_a_source_that_says_nothing_holds_up_no_other(read):
    feed, snapshots = read({device([data(1), data(2)]): "tcp", Device({}): "tcp"}, 2, wait=0.02)
    assert magnitudes(snapshots) == [{"A.V": 1}, {"A.V": 2}]
    assert metric(feed, "absences_total") == 2


def test_it_reconnects_and_reads_the_configuration_afresh(read):
    pmu = device([data(1), data(2)[:20], None])

    async def reconfigure(feed):
        await until(lambda: metric(feed, "frames_total", outcome="used"))
        await until(lambda: not pmu.connection.is_closing())
        pmu.send(configuration(station("B")), data(3))

    feed, snapshots = read({pmu: "tcp"}, 2, meanwhile=reconfigure)
    assert magnitudes(snapshots) == [{"A.V": 1}, {"B.V": 3}]
    assert metric(feed, "reconnects_total") == 1


def test_a_breaker_in_unknown_state_withholds_snapshots_and_says_so(read):
    described = configuration(station(digitals=["CB"]))
    pmu = device([data(1, block(1, stat=0x8000, words=[1]))], described=described)

    async def recover(feed):
        await until(
            lambda: feed.source_not_ready_reason == "no valid digital tells the state of 1-2"
        )
        assert metric(feed, "withheld_snapshots_total") == metric(feed, "unknown_branches") == 1
        pmu.send(data(2, block(2, words=[0])))

    mapping = ChannelMap({}, {"1-2": (Breaker("A.CB"),)})
    feed, (snapshot,) = read({pmu: "tcp"}, 1, mapping=mapping, meanwhile=recover)
    assert (snapshot["open"], feed.source_not_ready_reason) == (["1-2"], None)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("127.0.0.1", "'127.0.0.1' is not HOST:PORT"),
        ("127.0.0.1:0", "needs a port other than 0"),
        ("http://PMU", "starts with none of"),
        ("PMU tcp://PMU", "is given twice"),
        ("PMU --idcode 2", "give one for all sources, or one for each"),
        ("PMU PMU --idcode 65536", "65536 is not from 0 to 65535"),
        ("PMU --wait nan", "--wait: nan is not"),
        ("PMU --timeout 0", "--timeout: 0 is not"),
        ("PMU --hold-breakers -1", "--hold-breakers: -1 is not"),
        ("PMU --map absent.csv", "absent.csv"),
    ],
)
def test_a_wrong_call_is_explained(capsys, monkeypatch, arguments, complaint):
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr("lavstream.cli.common.feed_options.start_logging", lambda: None)
    with refusing_address() as address:
        call = f"feed c37118 --print --idcode 1 {arguments}".replace("PMU", address)
        run = run_command(capsys, *call.split())
    assert (run.code, run.out) == (2, "")
    assert complaint in run.err


def test_a_device_that_does_not_answer_brings_up_the_id_code(caplog):
    async def run():
        async with asyncio.timeout(PATIENCE_SECONDS), Device({}).serving("tcp") as address:
            sources, feed = parse_sources([address], [7]), new_feed(timeout_seconds=0.2)
            reader = Concentrator(
                feed, sources, Translator(ChannelMap(), 1), FrameKind.CONFIGURATION_2, 1
            )
            reading = asyncio.create_task(reader.run())
            await until(lambda: "no answer to id code 7" in caplog.text)
            reading.cancel()
            await asyncio.wait([reading])

    asyncio.run(run())
    assert "wrong --idcode" in caplog.text
