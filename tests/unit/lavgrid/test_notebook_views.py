"""What a notebook shows of the library's objects: reprs, reports as tables, and plots."""

import inspect
import sys
from importlib import import_module

import numpy as np
import pytest
from matplotlib.figure import Figure
from pypower import api as pypower

from lavgrid import Configuration, Estimator, Meter, Meters, read_meters, read_network
from lavgrid.advice import advise
from lavgrid.health import Health
from lavgrid.methods import compare_methods
from lavgrid.robustness import Robustness
from lavgrid.robustness.scoring import StreamScore
from lavgrid.simulation import Simulator, place_meters
from support.pypower_cases import network_of
from support.surface.shell import METERS as PAPERS_METERS

PACKAGES = ("", ".advice", ".methods", ".robustness", ".simulation")

NETWORK = read_network("ieee14")
METERS = place_meters(NETWORK, "scada")
FEW = Meters(
    NETWORK,
    [Meter("$\\bad{$", "p", "1", 1.0, to_bus="2"), Meter("P15", "p", "1", 1.0, to_bus="5")],
)

SMALL = ["BadReading", "Fault", "InputError", "Meter", "Scenario", "Switching", "Tap", "Verdict"]
"""These do not grow with the grid."""


def drawn(axes):
    """By label, the places and values of its points."""
    axes.figure.draw_without_rendering()
    handles, labels = axes.get_legend_handles_labels()
    lines = (getattr(handle, "lines", [handle])[0] for handle in handles)
    return {label: line.get_xydata() for label, line in zip(labels, lines, strict=True)}


def test_every_public_class_that_grows_with_the_grid_has_a_repr_of_ours():
    for package in (import_module(f"lavgrid{name}") for name in PACKAGES):
        for name in set(package.__all__) - {*SMALL}:
            if inspect.isclass(kind := getattr(package, name)):
                assert inspect.isfunction(kind.__repr__), name
                assert not hasattr(kind.__repr__, "__wrapped__"), name


def test_reprs_are_short_on_a_large_grid():
    network = network_of(pypower.case118())
    meters = place_meters(network, "scada")
    estimator = Estimator(network, meters, estimator="wls", policy="keep")
    frame = Simulator(meters).step(errors={meters.ids[5]: 50})
    result = estimator.estimate(frame.snapshot, wait=False, flows=True)
    things = [network, network.buses, meters, estimator, frame, result, result.estimate]
    things += [result.flags, result.flows, result.residuals, result.tables()]
    things += [Configuration(missing=meters.ids), Estimator(NETWORK, METERS).analyse()]
    assert max(map(len, map(repr, things))) < 600
    assert repr(network) == "<Network: 118 buses, 186 branches, 54 generators, 100 MVA>"
    assert f"bad: {meters.ids[5]}" in repr(result)


def test_the_plots_show_the_numbers_of_the_tables():
    estimator, spoiled = Estimator(NETWORK, METERS), METERS.ids[40]
    result = estimator.estimate(Simulator(METERS).step(errors={spoiled: -30}).snapshot)
    tables, (first, second, third) = result.tables(), Figure().subplots(3)
    (points,) = drawn(result.plot_voltages(first)).values()
    assert points[:, 1].tolist() == tables.buses.vm_pu.tolist()
    lengths = [np.ptp(bar[:, 1]) for bar in first.collections[0].get_segments()]
    assert lengths == pytest.approx((4 * tables.buses.vm_sd_pu).tolist())
    bad = drawn(result.plot_residuals(second))["Bad"]
    assert bad.tolist() == [[40, tables.meters.normalised_residual[spoiled]]]
    report = Estimator(NETWORK, read_meters(PAPERS_METERS, NETWORK)).analyse()
    marked = drawn(report.plot(third))["Leverage point"][:, 0]
    assert marked.tolist() == np.flatnonzero(report.table().eval("leverage & ~critical")).tolist()


def test_plots_mark_what_is_unknown_and_take_names_as_text():
    estimator, (first, second, third) = Estimator(NETWORK, FEW, model="dc"), Figure().subplots(3)
    result = estimator.estimate(dict.fromkeys(FEW.ids, 50.0))
    assert len(drawn(result.plot_voltages(first))["No estimate"]) == 11
    assert len(drawn(result.plot_residuals(second))["Missing or unchecked"]) == 2
    assert len(drawn(estimator.analyse().plot(third))["Critical"]) == 2


def test_a_plot_without_matplotlib_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pip install '\.\[plot\]'"):
        Estimator(NETWORK, FEW, model="dc").analyse().plot()


def test_a_health_report_has_tables_and_a_short_repr():
    health = Health(METERS)
    health.add(
        Estimator(NETWORK, METERS, estimator="wls").estimate(Simulator(METERS).step().snapshot)
    )
    tables = (report := health.report()).tables()
    assert tables.meters.finding.to_dict() == {meter.id: meter.finding for meter in report.meters}
    assert (len(tables.network), len(repr(report)) < 600) == (0, True)


def test_studies_have_tables():
    advice = advise(FEW, model="dc", budget=2)
    assert list(read_meters(advice.table(), NETWORK)) == list(advice.meters)[len(FEW) :] != []
    scores = (StreamScore("drift", "wls", 9, 2, 1, 0, 1.5, None),)
    table = Robustness("dc", 0, 9, 2, (), (), (), scores).table()
    assert (table.misled["drift", "wls"], table.coverage.dtype) == (2, float)
    comparison = compare_methods(Estimator(NETWORK, FEW, model="dc"))
    table = comparison.table()
    assert table.index.tolist() == list(FEW.ids)
    for name, report in comparison.reports.items():
        assert table[name].tolist() == [row.leverage for row in report.rows]
