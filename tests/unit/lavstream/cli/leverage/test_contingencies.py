"""Outages on the command line, against the ranks of PYPOWER's DC matrices."""

import numpy as np
import pytest
from pypower import api as pypower
from scipy.linalg import null_space

from lavgrid import Meter, Meters, read_network
from lavgrid.formats.meters import write_meters
from support.commands import run_command

CASE = pypower.ext2int(pypower.case14())
NAMES = [f"{start + 1:.0f}-{end + 1:.0f}" for start, end in CASE["branch"][:, :2]]
METERED = [name for name in NAMES if name not in ("2-3", "4-9", "6-12", "9-10", "9-14", "2-5")]
INJECTIONS = [2, 4]


@pytest.fixture
def arguments(tmp_path):
    meters = [Meter(f"P{bus}", "p", str(bus), 1.0) for bus in INJECTIONS]
    for name in METERED:
        start, end = name.split("-")
        meters.append(Meter(f"P{name}", "p", start, 1.0, to_bus=end))
    write_meters(Meters(read_network("ieee14"), meters), tmp_path / "meters.csv")
    return "leverage", "ieee14", tmp_path / "meters.csv", "--model", "dc"


def by_rank(outage=None):
    """The buses whose angle against bus 1 is not fixed, and the meters that the rank needs."""
    branch = CASE["branch"].copy()
    branch[[name == outage for name in NAMES], 10] = 0
    injection, flow, *_ = pypower.makeBdc(CASE["baseMVA"], CASE["bus"], branch)
    rows = {f"P{bus}": injection.toarray()[bus - 1, 1:] for bus in INJECTIONS}
    rows |= {f"P{name}": flow.toarray()[NAMES.index(name), 1:] for name in METERED}
    design = np.array(list(rows.values()))
    loose = abs(null_space(design)).sum(axis=1) > 1e-9
    rank = np.linalg.matrix_rank
    critical = {n for k, n in enumerate(rows) if rank(np.delete(design, k, 0)) < rank(design)}
    return {str(bus + 2) for bus in np.flatnonzero(loose)}, critical


def test_outages_are_ranked_by_what_they_take_away(arguments, capsys):
    (answer,) = run_command(capsys, *arguments, "--contingencies", "--json").lines
    outages, (unseen, critical_before) = answer["contingencies"], by_rank()
    assert not unseen
    assert sorted(outage["branch"] for outage in outages) == sorted(NAMES)
    ranks = []
    for outage in outages:
        unseen, critical = by_rank(outage["branch"])
        if outage["branch"] == "7-8":
            unseen = set()  # Its generator keeps bus 8 alive, but nothing there is metered.
            assert outage["unobservable_buses"] == ["8"]
        else:
            assert set(outage["unobservable_buses"]) == unseen
        if not unseen:
            assert set(outage["critical"]) == critical - critical_before
        ranks.append((len(outage["unobservable_buses"]), len(outage["critical"])))
    assert ranks == sorted(ranks, reverse=True)
    assert ranks[0][0] > 0
    assert any(critical for _, critical in ranks)

    table = run_command(capsys, *arguments, "--contingencies").out.splitlines()
    assert [line.split()[0] for line in table[1:21]] == [outage["branch"] for outage in outages]


def test_outages_start_from_the_branches_that_are_open(arguments, capsys):
    (answer,) = run_command(capsys, *arguments, "--contingencies", "--json", "--open", "9-14").lines
    dead = {outage["branch"]: outage["dead_buses"] for outage in answer["contingencies"]}
    assert "9-14" not in dead
    assert {name: buses for name, buses in dead.items() if buses} == {"13-14": ["14"]}


def test_an_open_branch_is_compared_with_the_files_state(arguments, capsys):
    (before,) = run_command(capsys, *arguments, "--json").lines
    (after,) = run_command(capsys, *arguments, "--json", "--open", "4-7").lines
    assert "changes" not in before
    assert after["changes"]["since"] == before["topology"]
    critical = after["changes"]["became_critical"]
    assert set(critical) == by_rank("4-7")[1] - by_rank()[1] != set()
    table = run_command(capsys, *arguments, "--open", "4-7").out
    assert f"Became critical: {', '.join(critical)}\n" in table


@pytest.mark.parametrize("option", [["--contingencies"], ["--zero-injection", "auto"]])
def test_a_matrix_has_no_branches_or_buses(option, capsys):
    run = run_command(capsys, "leverage", "--matrix", "H.csv", *option)
    assert run.code == 2
    assert "need NETWORK and METERS" in run.err


def test_other_methods_take_automatic_zero_injections_and_do_not_list_them(arguments, capsys):
    def rows(*options):
        run = run_command(capsys, *arguments, "--zero-injection", "auto", "--json", *options)
        return [(row["id"], row["critical"]) for row in run.lines[0]["rows"]]

    assert rows("--method", "hat") == rows()


def test_a_zero_injection_makes_meters_redundant(arguments, capsys):
    def critical(*options):
        (report,) = run_command(capsys, *arguments, "--json", *options).lines
        return {row["id"] for row in report["rows"] if row["critical"]}

    assert critical() - critical("--zero-injection", "auto") == {"P7-8"}
