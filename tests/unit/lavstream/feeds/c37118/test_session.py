"""The protocol state of one connection, including configuration changes in mid-stream."""

import pytest

from lavstream.feeds.c37118.frames import FrameKind
from lavstream.feeds.c37118.session import MOST_HELD_FRAMES
from support.pmus import (
    CFG1,
    DATA_ON,
    SEND_CFG1,
    SEND_CFG2,
    SEND_CFG3,
    Listener,
    block,
    configuration,
    data,
    frame,
    station,
)

CHANGE = 0x0400


def streaming(stat=0):
    listener = Listener()
    assert listener.session.commands(0) == [SEND_CFG2]
    listener.receive(configuration())
    assert listener.session.commands(0) == [DATA_ON]
    listener.receive(data(1, block(1, stat=stat)))
    return listener


def named(listener):
    names = [sample.configuration.stations[0].phasors[0].name for sample in listener.samples]
    return list(zip(names, listener.magnitudes, strict=True))


def test_a_steady_stream_needs_no_commands():
    listener = streaming()
    listener.receive(configuration(), frame(1, b"a header"), data(2))
    assert (listener.session.commands(100), listener.magnitudes, listener.losses) == (
        [],
        [1, 2],
        [],
    )


def test_each_kind_of_configuration_is_asked_for_in_turn():
    session = Listener(wanted=FrameKind.CONFIGURATION_3).session
    asked = [command for tick in range(20) for command in session.commands(tick / 2)]
    assert asked == [SEND_CFG3] * 3 + [SEND_CFG2] * 3 + [SEND_CFG1] * 3 + [SEND_CFG3]


def test_a_lost_command_to_start_is_repeated_until_data_comes():
    listener = Listener(configuration())
    assert [listener.session.commands(now) for now in (0, 0.5, 1)] == [[DATA_ON], [], [DATA_ON]]
    listener.receive(data(1))
    assert listener.session.commands(2) == []


def test_data_may_come_where_the_reply_was_expected():
    listener = Listener(data(1), data(2) + configuration() + data(3))
    assert (listener.magnitudes, listener.losses) == ([3], ["unconfigured"] * 2)


def test_frames_of_another_id_code_are_named():
    listener = Listener(configuration(idcode=8), data(1, idcode=8))
    assert (listener.samples, set(listener.reasons)) == ([], {"frames come with id code 8, not 7"})


def test_a_new_configuration_may_come_unasked():
    listener = streaming()
    listener.receive(configuration(station(phasors=["W"])), data(2))
    assert (named(listener), listener.losses) == ([("V", 1), ("W", 2)], [])


def test_a_change_of_size_loses_nothing():
    listener = streaming()
    listener.receive(data(2, block(2, 0)), data(3, block(3, 0)))
    assert (listener.session.commands(0), listener.magnitudes) == ([SEND_CFG2], [1])
    listener.receive(configuration(station(phasors=["W", "V"])), data(4, block(4, 0)))
    assert (named(listener), listener.losses) == ([("V", 1), ("W", 2), ("W", 3), ("W", 4)], [])


@pytest.mark.parametrize(("before", "after"), [(0, CHANGE), (CHANGE, 0)], ids=["2005", "2011"])
def test_a_change_that_keeps_the_size_never_gives_a_value_the_wrong_name(before, after):
    listener = streaming(before)
    listener.receive(data(2, block(2, stat=after)))
    assert listener.session.commands(0) == [SEND_CFG2]
    listener.receive(configuration(station(phasors=["W"])), data(3, block(3, stat=after)))
    assert (named(listener), listener.losses) == ([("V", 1), ("W", 3)], ["unconfigured"])


def test_a_change_that_is_only_announced_loses_nothing():
    listener = streaming()
    listener.receive(
        data(2, block(2, stat=CHANGE)), configuration(), data(3, block(3, stat=CHANGE))
    )
    assert (listener.magnitudes, listener.losses) == ([1, 2, 3], [])


def test_what_a_device_could_send_does_not_replace_what_it_sends():
    listener = streaming()
    listener.receive(configuration(station(phasors=["W"]), kind=CFG1), data(2))
    assert named(listener) == [("V", 1), ("V", 2)]


def test_data_that_waits_for_a_configuration_is_bounded():
    listener = streaming()
    listener.receive(*(data(tick, block(tick, 0)) for tick in range(2, MOST_HELD_FRAMES + 12)))
    listener.receive(configuration(station(phasors=["W", "V"])))
    assert (len(listener.samples), listener.losses) == (1 + MOST_HELD_FRAMES, ["unconfigured"] * 10)
