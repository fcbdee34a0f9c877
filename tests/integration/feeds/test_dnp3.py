"""The DNP3 master against an outstation of the independent library yadnp3, and a scripted one."""

import asyncio
import struct
import time
from contextlib import asynccontextmanager

import opendnp3 as peer
import pytest
from dnp3.datalink.builder import build_unconfirmed_user_data
from dnp3.datalink.parser import FrameParser

from lavstream.feeds.scada.assembler import Rules
from lavstream.feeds.scada.dnp3 import Parameters, listen, read_dnp3_points
from lavstream.feeds.scada.links import parse_links
from support.brokers import PATIENCE_SECONDS, free_port
from support.feed_runs import Recording, in_a_loop, until
from support.scada import FeedProcess

MAP = """station,point,kind,name,bus,scale
10,AI0,meter,P,,0.1
10,ai 1,meter,Q,,
10,AI2,ratio,4-7,,0.01
10,DBI0,breaker,2-4,,
10,BI1,breaker,4-5,4,-1
"""
ONLINE = 1


class Outstation:
    """Station 10, with enough points of every type for an answer of several fragments."""

    def __init__(self, port=None):
        self.port, self._manager = port or free_port(), peer.DNP3Manager(1)
        self.address = f"127.0.0.1:{self.port}"
        config = peer.OutstationStackConfig(peer.DatabaseConfig(200))
        config.link.LocalAddr, config.link.RemoteAddr = 10, 1
        config.outstation.params.allowUnsolicited = True
        config.outstation.eventBufferConfig = peer.EventBufferConfig.AllTypes(50)
        self._kept = peer.IChannelListener(), peer.ICommandHandler(), peer.IOutstationApplication()
        place, mode = peer.IPEndpoint("127.0.0.1", self.port), peer.ServerAcceptMode.CloseExisting
        self._channel = self._manager.AddTCPServer(
            "", peer.LogLevels(0), mode, place, self._kept[0]
        )
        self._station = self._channel.AddOutstation("rtu", *self._kept[1:], config)
        for index, value in enumerate((565, -12, 98)):
            self.set(peer.Analog(value), index)
        self.set(peer.DoubleBitBinary(peer.DoubleBit.DETERMINED_OFF), 0)
        self.set(peer.DoubleBitBinary(peer.DoubleBit.DETERMINED_ON), 0)
        self.set(peer.Binary(False), 1)
        self._station.Enable()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._manager.Shutdown()

    def set(self, value, index):
        builder = peer.UpdateBuilder()
        builder.Update(value, index)
        self._station.Apply(builder.Build())


@pytest.fixture
def master(tmp_path):
    (tmp_path / "map.csv").write_text(MAP)

    def start(address, poll=3600, unsolicited=True, stations=()):
        points, links = read_dnp3_points(tmp_path / "map.csv"), parse_links([address])
        rules, parameters = Rules(0.02, 3600, 0), Parameters(1, poll, 5, unsolicited)
        return Recording(
            lambda feed: listen(feed, links, stations, points, rules, parameters),
            timeout_seconds=3600,
        )

    return start


@pytest.mark.parametrize("how", [{"unsolicited": True}, {"unsolicited": False, "poll": 0.02}])
@in_a_loop
async def test_values_events_and_flags_of_an_independent_outstation(master, how, caplog):
    with Outstation() as rtu:
        async with master(rtu.address, **how) as feed:
            first = await feed.next()
            assert (first.values, first.invalid) == ({"P": pytest.approx(56.5), "Q": -12}, ())
            assert (first.switching.closed, first.switching.uncertain) == (("2-4", "4-5"), ())
            assert (first.switching.taps["4-7"].ratio, feed.sent[0]) == (0.98, first)

            for value, flags in enumerate((0, 3, 5, 9, 0x11, 0x21, 0x41, ONLINE)):
                rtu.set(peer.Analog(value, peer.Flags(flags)), 1)
                snapshot = await feed.next(lambda s, value=value: s.values["Q"] == value)
                assert snapshot.invalid == ("Q",) * (flags != ONLINE)
            assert "point AI1 of station 10 (meter Q) is offline" in caplog.text

            rtu.set(peer.DoubleBitBinary(peer.DoubleBit.INTERMEDIATE), 0)
            await feed.next(lambda s: s.switching.uncertain == ("2-4",))
            rtu.set(peer.DoubleBitBinary(peer.DoubleBit.DETERMINED_OFF), 0)
            rtu.set(peer.Binary(True), 1)
            switching = (await feed.next(lambda s: s.switching.open_ends)).switching
            assert (switching.open, switching.open_ends) == (("2-4",), {"4-5": "4"})
    assert caplog.text.count("cannot be read") == caplog.text.count("group 50 variation 4") == 1


def test_the_command_without_a_map_and_with_a_standby_address():
    with (
        Outstation() as rtu,
        FeedProcess(
            *("dnp3", f"127.0.0.1:{free_port()},{rtu.address}", "--station", 10),
            *("--print", "--scan", 0.05, "--frames", 1),
        ) as feed,
    ):
        assert feed.process.wait(PATIENCE_SECONDS) == 0
        assert (feed.printed[0]["values"]["10.AI0"], len(feed.printed[0]["values"])) == (565, 400)


class Scripted:
    """Station 10. It answers each READ with `answers[objects]`, and all else with nothing."""

    def __init__(self, answers):
        self.answers, self.requests = answers, []

    @asynccontextmanager
    async def serving(self):
        async with await asyncio.start_server(self._serve, "127.0.0.1", 0) as server:
            yield f"127.0.0.1:{server.sockets[0].getsockname()[1]}"

    def send(self, fragment):
        self._writer.write(build_unconfirmed_user_data(1, 10, False, b"\xc0" + fragment).to_bytes())

    async def _serve(self, reader, writer):
        parser, self._writer = FrameParser(), writer
        while received := await reader.read(4096):
            for frame in parser.feed(received):
                control, function, *objects = frame.user_data[1:]
                self.requests.append(function)
                if function and frame.header.destination == 10:
                    answer = self.answers.get(bytes(objects).hex(), b"") if function == 1 else b""
                    self.send(bytes([control, 0x81, 0, 0]) + answer)
        writer.close()


INTEGRITY = "3c02063c03063c04063c0106"
ANALOGS = bytes([30, 5, 0, 0, 2]) + b"".join(struct.pack("<Bf", 1, x) for x in (565, 56, 98))
PACKED_BINARIES, PACKED_DOUBLES = bytes([1, 1, 0, 0, 1, 0b01]), bytes([3, 1, 0, 0, 1, 0b0110])


@in_a_loop
async def test_points_behind_an_unknown_object_are_polled_by_type(master, caplog):
    by_type = {"010006": PACKED_BINARIES, "030006": PACKED_DOUBLES, "1e0006": ANALOGS}
    rtu = Scripted({INTEGRITY: PACKED_BINARIES + bytes([200, 1, 0, 0, 0, 7]) + ANALOGS} | by_type)
    async with rtu.serving() as address, master(address) as feed:
        snapshot = await feed.next(lambda s: s.values)
    assert (snapshot.values["Q"], snapshot.switching.closed) == (56, ("2-4", "4-5"))
    assert caplog.text.count("station 10 sent group 200 variation 1 that cannot be read") == 1


@in_a_loop
async def test_an_old_event_is_confirmed_but_not_taken_and_nothing_is_operated(master):
    def event(sequence, value, age):
        stamp = int(1000 * (time.time() - age)).to_bytes(6, "little")
        objects = bytes([32, 7, 0x17, 1, 1]) + struct.pack("<Bf", 1, value) + stamp
        return bytes([0xF0 | sequence, 0x82, 0, 0]) + objects

    rtu = Scripted({INTEGRITY: PACKED_BINARIES + PACKED_DOUBLES + ANALOGS})
    async with rtu.serving() as address, master(address, stations=[10, 11]) as feed:
        await feed.next()
        rtu.send(event(0, 5, 3600))
        await until(lambda: rtu.requests.count(1) == 3)  # Both stations at first, and 10 again.
        await feed.next()
        assert {snapshot.values["Q"] for snapshot in feed.sent} == {56}
        rtu.send(event(1, 57, 0))
        await feed.next(lambda s: s.values["Q"] == 57)
        await until(lambda: rtu.requests.count(0) == 2)
    assert set(rtu.requests) == {0, 1, 20}
