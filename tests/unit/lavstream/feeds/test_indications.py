"""From single positions to a switching state; the operator's overrides; and the warnings."""

import itertools
import re

import pytest

from lavgrid import Switching, Tap
from lavstream.feeds.indications import Indication, switching_of
from lavstream.feeds.overrides import Overrides
from lavstream.feeds.warning_log import MOST_IN_ALL, WarningLog
from support.paths import ROOT
from support.saved_files import SAVES, count_refused, damaged, faults_of

OVERRIDES = """kind,name,bus,value
breaker,4-2,,open
breaker,4-5,4,closed
ratio,4-7,,0.975
shunt,9,,19
meter,Pé,,out
"""


def test_a_branch_is_uncertain_just_where_a_breaker_in_doubt_could_change_it():
    def state(buses, values):
        ends = {bus for bus, value in zip(buses, values, strict=True) if not value}
        return frozenset("12" if None in ends else ends)

    cases = itertools.product([None, "1", "2"], [0.0, 1.0], [True, False])
    for breakers in itertools.combinations_with_replacement(cases, 3):
        buses, values, _ = zip(*breakers, strict=True)
        choices = ([value] if sure else [0, 1] for _, value, sure in breakers)
        possible = {state(buses, each) for each in itertools.product(*choices)}
        switching, _ = switching_of(Indication("breaker", "1-2", *each) for each in breakers)
        assert bool(switching.uncertain) == (len(possible) > 1)
        ends = "12" if switching.open else switching.open_ends.get("1-2", "")
        assert frozenset(ends) == state(buses, values)


def test_what_was_never_known_is_left_to_the_network_file():
    switching, caveats = switching_of(
        [
            Indication("breaker", "1-2", "1", 1.0, True),
            Indication("breaker", "2-1", "2", None, False),
            Indication("ratio", "4-7", None, 1.05, False),
            Indication("shunt", "9", None, 19.0, True),
            Indication("shunt", "9", None, None, False),
        ]
    )
    assert switching == Switching(taps={"4-7": Tap(1.05)}, uncertain=("1-2",))
    assert caveats == ("There is no sure position of ratio 4-7, shunt 9.",)


@pytest.fixture
def load(tmp_path):
    def read(content):
        (tmp_path / "file").write_bytes(content if type(content) is bytes else content.encode())
        return Overrides(tmp_path / "file")

    return read


@pytest.mark.parametrize("save", SAVES)
def test_an_override_replaces_only_what_it_names_however_it_is_saved(load, save):
    reported = [
        Indication("breaker", "2-4", "2", 1.0, False),
        Indication("breaker", "4-5", "4", 0.0, False),
        Indication("breaker", "4-5", "5", 0.0, True),
        Indication("shunt", "9", None, None, False),
    ]
    for text in (OVERRIDES, OVERRIDES.replace(",", ";").replace(".", ",")):
        overrides = load(SAVES[save](text))
        expected = Switching(("4-2",), (), {"4-5": "5"}, {"4-7": Tap(0.975)}, {"9": 19})
        assert switching_of(overrides.applied_to(reported)) == (expected, ())
        assert overrides.meters_out_of_use == ["Pé"]


def test_all_faults_of_the_overrides_come_at_once(load):
    rows = "breaker,2-4,,closed\nbreaker,1-2,,1\nratio,4-9,,17\nmeter,Q,,5\nswitch,1-5,,open\n"
    places = [(fault.line, fault.field) for fault in faults_of(load, OVERRIDES + rows)]
    assert places == [(7, None), (8, "value"), (9, "value"), (10, "value"), (11, "kind")]
    assert count_refused(load, damaged(OVERRIDES.encode(), 150, 0)) > 50


def test_a_faulty_file_leaves_the_earlier_overrides_and_an_empty_one_ends_them(load, caplog):
    overrides = load(
        re.search(r"```csv\n(kind.*?)```", (ROOT / "docs/live/feeds.md").read_text(), re.S)[1]
    )
    overrides.path.write_text("kind,name,value\nbreaker,2-4,ajar\n")
    overrides.reload()
    assert "line 2, field value: a breaker's is open or closed" in caplog.text
    assert overrides.meters_out_of_use == ["Pf2-4"]
    overrides.path.write_text("")
    overrides.reload()
    assert (overrides.positions, overrides.meters_out_of_use) == ([], [])


def test_a_warning_comes_back_with_its_cause_and_a_flood_uses_nothing_up(caplog):
    now = [0]
    warnings = WarningLog(lambda: now[0])
    for _ in range(100):
        warnings.warn("lasting", "lasting")
        warnings.warn("once", "once", once=True)
        warnings.warn("flapping", "flapping")
        warnings.clear("flapping")
    assert sorted(caplog.messages) == ["flapping"] * 3 + ["lasting", "once"]
    for number in range(1600):
        warnings.warn(number, "flood")
    assert len(caplog.messages) == MOST_IN_ALL + 1
    caplog.clear()
    now[0] = 60
    for cause in ("lasting", "once", "flapping", "new"):
        warnings.warn(cause, cause)
    assert caplog.messages == ["lasting", "flapping", "new"]
