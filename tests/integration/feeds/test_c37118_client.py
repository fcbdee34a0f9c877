"""The C37.118 client on real sockets, against scripted devices."""

import asyncio
import json
import re
import shutil
import signal
import socket
import subprocess
from contextlib import AsyncExitStack
from datetime import datetime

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
    DATA,
    DATA_OFF,
    DATA_ON,
    IDCODE,
    SECOND,
    SEND_CFG2,
    Device,
    block,
    configuration,
    data,
    frame,
    station,
)

MANUAL = ROOT / "docs/reference/metrics.md"


def device(*runs, described=None):
    """It sends one run of frames for each command to start."""
    return Device({SEND_CFG2: [[described or configuration()]] * 100, DATA_ON: runs})


@pytest.fixture
def read(capsys):
    def read(
        devices,
        frames,
        *,
        listen=(),
        wait=PATIENCE_SECONDS,
        mapping=None,
        meanwhile=None,
        idcodes=(IDCODE,),
        suffix="",
        withhold=False,
        **settings,
    ):
        """The feed, and the snapshots that it printed. `devices` has each one's transport."""

        async def run():
            async with asyncio.timeout(PATIENCE_SECONDS), AsyncExitStack() as stack:
                served = [await stack.enter_async_context(d.serving(t)) for d, t in devices.items()]
                sources = parse_sources([*(each + suffix for each in served), *listen], idcodes)
                translator = Translator(mapping or ChannelMap(), len(sources))
                reader = Concentrator(
                    feed, sources, translator, FrameKind.CONFIGURATION_2, wait, withhold
                )
                running = feed.run(lambda _: reader.run())
                await asyncio.gather(running, *([meanwhile(feed)] if meanwhile else []))

        feed = new_feed(frames=frames, grid="north", **settings)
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
    table = MANUAL.read_text().partition("### PMUs")[2].partition("###")[0]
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


def test_on_request_a_breaker_in_unknown_state_withholds_snapshots_and_says_so(read):
    described = configuration(station(digitals=["CB"]))
    pmu = device([data(1, block(1, stat=0x8000, words=[1]))], described=described)

    async def recover(feed):
        await until(
            lambda: feed.source_not_ready_reason == "no valid digital tells the state of 1-2"
        )
        assert metric(feed, "withheld_snapshots_total") == metric(feed, "unknown_branches") == 1
        pmu.send(data(2, block(2, words=[0])))

    mapping = ChannelMap({}, {"1-2": (Breaker("A.CB"),)})
    feed, (snapshot,) = read({pmu: "tcp"}, 1, mapping=mapping, meanwhile=recover, withhold=True)
    assert (snapshot["open"], feed.source_not_ready_reason) == (["1-2"], None)


def test_a_lost_clock_is_named_each_time_and_positions_outlast_a_restart(read, caplog, tmp_path):
    described, mapping = (
        configuration(station(digitals=["CB"])),
        ChannelMap({}, {"1-2": (Breaker("A.CB"),)}),
    )

    def states(*stats):
        run = [data(tick, block(1, stat=stat, words=[0])) for tick, stat in enumerate(stats)]
        pmu = device(run, described=described)
        _, snapshots = read({pmu: "tcp"}, len(run), mapping=mapping, state=tmp_path / "state")
        return [(each["open"], each.get("uncertain")) for each in snapshots]

    sure, unsure = (["1-2"], None), (["1-2"], ["1-2"])
    assert states(0, 0x2000, 0x2000, 0, 0x2000) == [sure, unsure, unsure, sure, unsure]
    assert caplog.text.count("station 'A' is invalid: STAT bit 13, its clock is not sync") == 2
    assert re.search(r"/7: its timestamps are \d+ s (behind|ahead of) this machine", caplog.text)
    assert states(0x8000) == [unsure]


def test_two_id_codes_on_one_udp_port(read):
    address = "127.0.0.1", free_port()

    async def send(feed):
        with socket.socket(type=socket.SOCK_DGRAM) as pmu:
            await until(
                lambda: (
                    all(pmu.sendto(data(1, idcode=code), address) for code in (7, 8))
                    and metric(feed, "frames_total", source=f"{listen}/8", outcome="unconfigured")
                )
            )
            for code in (7, 8):
                pmu.sendto(configuration(station(f"S{code}"), idcode=code), address)
                pmu.sendto(data(2, block(code), idcode=code), address)

    listen = f"listen://127.0.0.1:{address[1]}"
    _, snapshots = read({}, 1, listen=[listen] * 2, idcodes=[7, 8], meanwhile=send)
    assert magnitudes(snapshots) == [{"S7.V": 7, "S8.V": 8}]


def test_commands_by_tcp_and_data_by_udp(read):
    pmu, port = device(), free_port()

    async def send(_):
        await until(lambda: DATA_ON in pmu.commands)
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            sender.sendto(data(4), ("127.0.0.1", port))

    _, snapshots = read({pmu: "tcp"}, 1, suffix=f"+listen://127.0.0.1:{port}", meanwhile=send)
    assert magnitudes(snapshots) == [{"A.V": 4}]


def test_a_stream_that_is_slower_than_the_timeout_stays_connected(read):
    pmu, mute = device([data(0)], described=configuration(rate=-15)), Device({})

    async def send(feed):
        await until(lambda: DATA_ON in pmu.commands and metric(feed, "reconnects_total") >= 2)
        assert pmu.commands.count(SEND_CFG2) == 1
        pmu.send(data(750))

    devices = {pmu: "tcp", mute: "tcp"}
    _, snapshots = read(devices, 2, wait=0.01, timeout_seconds=0.3, meanwhile=send)
    assert magnitudes(snapshots) == [{"A.V": 0}, {"A.V": 750}]


@pytest.mark.parametrize("repeated", [SECOND - 1, SECOND])
def test_no_frame_of_a_leap_second_is_lost(read, repeated):
    seconds = [(repeated, 0x10), (repeated, 0x20), (repeated + 1, 0x20)]
    stamps = [
        (second, flags << 24 | tick * 20_000) for second, flags in seconds for tick in range(50)
    ]

    def pmu(name):
        run = [frame(DATA, block(n), second=s, fraction=f) for n, (s, f) in enumerate(stamps)]
        return device(run, described=configuration(station(name)))

    _, snapshots = read({pmu("A"): "tcp", pmu("B"): "tcp"}, 150)
    assert magnitudes(snapshots) == [{"A.V": n, "B.V": n} for n in range(150)]
    times = [datetime.fromisoformat(each["time"]).timestamp() for each in snapshots]
    assert times[::50] == [second for second, _ in seconds]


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
