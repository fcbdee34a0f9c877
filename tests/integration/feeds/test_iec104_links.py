"""The IEC 104 master in the test's own process, against many outstations and odd ones."""

import ssl
import struct
import time
from contextlib import ExitStack
from dataclasses import replace

import c104
import pytest
import trustme

from lavgrid import InputError
from lavstream.feeds.scada.assembler import Rules
from lavstream.feeds.scada.iec104 import Parameters, listen, read_iec104_points
from lavstream.feeds.scada.links import parse_links, tls_context
from support.feed_runs import Recording, in_a_loop, metric, until
from support.scada import Outstation, ScriptedRtu, cp56, iec_message, short

ON, OFF = b"\x02", b"\x01"
USUAL = Parameters(10, 15, 10, 5, 12, 1)


@pytest.fixture
def master(tmp_path):
    def start(*addresses, rows="", parameters=USUAL, stations=(), **settings):
        (tmp_path / "map.csv").write_text(f"link,station,point,kind,name\n{rows}")
        points, links = (
            read_iec104_points(tmp_path / "map.csv") if rows else {},
            parse_links(addresses),
        )
        rules = Rules(0.02, 3600, 0)
        return Recording(
            lambda f: listen(f, links, stations, points, rules, parameters), **settings
        )

    return start


@in_a_loop
async def test_c104s_time_tagged_points_at_consecutive_addresses(master):
    rows = "".join(f",1,{10 + k},meter,M{k}\n,1,{20 + k},breaker,1-{k + 2}\n" for k in range(3))
    with Outstation() as rtu:
        for k, value in enumerate((565, 412, 730)):
            rtu.add(1, 10 + k, "M_ME_TE_1", c104.ScaledInfo(c104.Int16(value)))
            rtu.add(1, 20 + k, "M_DP_TB_1", c104.DoubleInfo(c104.Double.ON))
        rtu.server.start()
        async with master(rtu.address, rows=rows) as feed:
            snapshot = await feed.next(lambda s: s.values and not s.switching.uncertain)
    assert (snapshot.values, snapshot.invalid) == ({"M0": 565, "M1": 412, "M2": 730}, ())
    assert snapshot.switching.closed == ("1-2", "1-3", "1-4")


@in_a_loop
async def test_an_old_event_is_not_taken_and_one_from_a_wrong_clock_is_asked_for(master, caplog):
    with ScriptedRtu({1: {10: (13, short(56)), 20: (3, ON)}}) as rtu:
        async with master(rtu.address, rows=",1,10,meter,P\n,1,20,breaker,2-4") as feed:
            await feed.next(lambda s: s.switching.closed)
            old = cp56(time.time() - 3600)
            rtu.send(
                iec_message(36, 3, 1, (10, short(5) + old)), iec_message(31, 3, 1, (20, OFF + old))
            )
            await until(lambda: metric(feed, "points_total", outcome="taken") >= 4)
            await feed.next()
            assert {(s.values["P"], s.switching.open) for s in feed.sent} == {(56, ())}
            assert "point 10 of station 1: an event's time tag is out of order" in caplog.text

            rtu.stations[1][20] = 3, OFF
            rtu.send(iec_message(31, 3, 1, (20, OFF + cp56(time.time() - 3600))))
            await feed.next(lambda s: s.switching.open)


@in_a_loop
async def test_forty_rtus_are_asked_once_each_and_a_breaker_asks_only_its_own(master, caplog):
    rows = "".join(f",{n},1,meter,P{n}\n,{n},2,breaker,0-{n}\n" for n in range(1, 41))
    with ExitStack() as stack:
        stations = [{n: {1: (13, short(n)), 2: (3, ON)}} for n in range(1, 41)]
        rtus = [stack.enter_context(ScriptedRtu(s, listening=1 not in s)) for s in stations]
        async with master(*(rtu.address for rtu in rtus), rows=rows) as feed:
            snapshot = await feed.next(lambda s: len(s.switching.closed) == 39)
            assert (snapshot.switching.uncertain, len(snapshot.values)) == (("0-1",), 39)
            rtus[0].start()
            await feed.next(lambda s: not s.switching.uncertain)
            assert [len(rtu.asked) for rtu in rtus] == [1] * 40

            rtus[6].stations[7] = {1: (13, short(0)), 2: (3, OFF)}
            rtus[6].send(iec_message(3, 3, 7, (2, OFF)))
            await feed.next(lambda s: s.values["P7"] == 0 and s.switching.open == ("0-7",))
            assert [station for rtu in rtus for station in rtu.asked[1:]] == [7]

            rtus[6].stop()
            switching = (await feed.next(lambda s: len(s.values) == 39)).switching
            assert switching.uncertain == switching.open == ("0-7",)
    assert "refuses" not in caplog.text


@in_a_loop
async def test_without_broadcasts_stations_are_looked_for_and_a_lost_one_is_named(master, caplog):
    first, second = (ScriptedRtu({n: {1: (13, short(n))}}, broadcast=False) for n in (1, 2))
    with first, second:
        rows = "".join(f",{n},1,meter,P{n}\n" for n in (1, 2, 3))
        async with master(first.address, second.address, rows=rows) as feed:
            await feed.next(lambda s: s.values == {"P1": 1, "P2": 2})
            await until(lambda: "refuses to interrogate station 3" in caplog.text)
            asked = len(first.asked)
            first.send(iec_message(70, 4, 1, (0, b"\0")))
            await until(lambda: len(first.asked) > asked)
            await feed.next(lambda s: len(s.values) == 2)
    assert (first.asked[asked:], caplog.text.count("refuses")) == ([1], 1)


@in_a_loop
async def test_rtus_with_one_common_address_are_told_apart_by_their_links(master, caplog):
    north, south = (ScriptedRtu({1: {10: (13, short(n)), 11: (13, short(0))}}) for n in (1, 2))
    with north, south:
        named = f"north={north.address}", south.address
        async with master(*named, rows=f"north,1,10,meter,N\n{south.address},1,10,meter,S") as feed:
            await feed.next(lambda s: s.values == {"N": 1, "S": 2})
        async with master(north.address, south.address) as feed:
            values = (await feed.next(lambda s: len(s.values) == 4)).values
            assert (values[f"{north.address}/1.10"], values[f"{south.address}/1.10"]) == (1, 2)
        async with master(*named, rows=",1,10,meter,either\n,1,11,meter,alike") as feed:
            await feed.next(lambda s: s.invalid == ("either",))
            assert "point 1.10 comes from station 1 at" in caplog.text
        with pytest.raises(InputError, match="the map has nord, but there is north"):
            async with master(*named, rows="nord,1,10,meter,N") as feed:
                await feed.next()


@pytest.mark.parametrize("joined", [True, False])
@in_a_loop
async def test_a_standby_link_takes_over(master, joined):
    stations = {1: {10: (13, short(1)), 20: (3, ON)}}
    with ScriptedRtu(stations) as main, ScriptedRtu(stations) as standby:
        addresses = [main.address, standby.address]
        links = [",".join(addresses)] if joined else addresses
        async with master(*links, rows=",1,10,meter,P\n,1,20,breaker,2-4") as feed:
            await feed.next(
                lambda s: s.switching.closed and (joined or (main.asked and standby.asked))
            )
            assert bool(standby.asked) != joined
            main.stop()
            await until(lambda: metric(feed, "reconnects_total"))
            await feed.next(lambda s: s.values == {"P": 1} and not s.switching.uncertain)
            standby.send(iec_message(13, 3, 1, (10, short(2))))
            await feed.next(lambda s: s.values == {"P": 2} and not s.invalid)


@in_a_loop
async def test_a_small_window_packed_points_and_messages_that_cannot_be_read(master, caplog):
    points = {n: (13, short(n)) for n in range(30)}
    points |= {50: (15, bytes(5)), 51: (15, bytes(5)), 60: (13, short(1) + b"\0")}
    points |= dict.fromkeys((100, 200), (20, struct.pack("<HHB", 0b100, 0, 0)))
    rows = ",1,101,breaker,1-2\n,1,102,breaker,2-3\n,1,200:2,breaker,3-4\n,1,200:3,breaker,4-5"
    with ScriptedRtu({1: points}, k=4) as rtu:
        async with master(rtu.address, rows=rows, parameters=replace(USUAL, t2=600)) as feed:
            snapshot = await feed.next(lambda s: not s.switching.uncertain)
            assert (snapshot.switching.closed, len(snapshot.values)) == (("2-3", "3-4"), 30)
            for quality in (0x80, 0, 0x80):
                rtu.send(iec_message(13, 3, 1, (5, short(1, quality))))
                await feed.next(lambda s, quality=quality: bool(s.invalid) == bool(quality))
    assert caplog.text.count("station 1 sends type 15, which is skipped") == 1
    assert "station 1 sent 1 objects of type 13 in 9 bytes" in caplog.text
    assert caplog.text.count("point 5 of station 1 (1.5) is invalid") == 2


@in_a_loop
async def test_tls_with_a_certificate_on_each_side(master, tmp_path, caplog):
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.configure_trust(context)
    context.verify_mode = ssl.CERT_REQUIRED
    authority.cert_pem.write_to_path(trusted := tmp_path / "ca.pem")
    trustme.CA().cert_pem.write_to_path(other := tmp_path / "other.pem")
    authority.issue_cert("feed").private_key_and_cert_chain_pem.write_to_path(
        own := tmp_path / "own"
    )
    with ScriptedRtu({1: {10: (13, short(1))}}, tls=context) as rtu:
        async with master(
            rtu.address, parameters=replace(USUAL, tls=tls_context(other, own, None))
        ):
            await until(lambda: "TLS failed: self-signed certificate" in caplog.text)
        assert rtu.asked == []
        secure = replace(USUAL, tls=tls_context(trusted, own, None))
        async with master(rtu.address, parameters=secure) as feed:
            await feed.next(lambda s: s.values == {"1.10": 1})
    with pytest.raises(InputError, match="--tls-cert: this is not a certificate and its"):
        tls_context(trusted, trusted, None)
