"""The library with pandas: readings in, tables out, compared with pandapower and dense algebra."""

import copy
import dataclasses
import pickle
import sys

import numpy as np
import pandapower
import pandapower.networks
import pandas as pd
import pytest

from lavgrid import (
    Estimator,
    InputError,
    Meter,
    Meters,
    Snapshot,
    Switching,
    from_pandapower,
    read_meters,
    read_network,
    read_snapshots,
)
from lavgrid.simulation import Simulator, place_meters

NETWORK = read_network("ieee14")
METERS = Meters(NETWORK, place_meters(NETWORK, "scada"))
SNAPSHOTS = [frame.snapshot for frame, _ in zip(Simulator(METERS), range(3), strict=False)]
VALUES = dict(SNAPSHOTS[0].values)
WIDE = pd.DataFrame([s.values for s in SNAPSHOTS], index=[s.time for s in SNAPSHOTS])
FLOW = next(meter.id for meter in METERS if meter.kind == "p" and (meter.branch or meter.to_bus))


@pytest.fixture(scope="module")
def estimator():
    return Estimator(NETWORK, METERS, lookback=0)


def test_tables_line_up_with_pandapowers_results():
    net = pandapower.networks.create_cigre_network_mv()
    pandapower.toolbox.reindex_buses(net, {bus: 500 - 7 * bus for bus in net.bus.index})
    medium, low = (pandapower.create_bus(net, kv) for kv in (20, 10))
    pandapower.create_transformer3w(net, 500, medium, low, "63/25/38 MVA 110/20/10 kV")
    pandapower.create_load(net, low, 5, 1)
    pandapower.runpp(net, numba=False)
    rng, meters, values = np.random.default_rng(1), [], {}
    for bus, row in net.res_bus.iterrows():
        for kind, true, sigma in (
            ("vm", row.vm_pu, 0.002),
            ("p", -row.p_mw, 0.02),
            ("q", -row.q_mvar, 0.02),
        ):
            meters.append(Meter(f"{kind}{bus}", kind, str(bus), sigma))
            values[f"{kind}{bus}"] = rng.normal(true, sigma)
    estimator = Estimator(from_pandapower(net), meters, zero_injection="auto")
    tables = estimator.estimate(pd.Series(values)).tables()

    buses = tables.buses
    assert buses.index.equals(net.res_bus.index)
    assert (abs(buses.vm_kv - net.res_bus.vm_pu * net.bus.vn_kv) < 4 * buses.vm_sd_kv).all()
    assert (buses.name[500], buses.vm_sd_kv.max() < 0.2) == ("Bus 0", True)
    lines = tables["branches"].query("element == 'line'").set_index("element_index")
    assert (lines.from_bus == net.line.from_bus).all()
    assert (abs(lines.p_from_mw - net.res_line.p_from_mw) < 4 * lines.p_from_sd_mw + 1e-4).all()
    assert lines.p_from_sd_mw.max() < 0.1
    assert tables.meters.reading.to_dict() == pytest.approx(values)


def test_normalised_residuals_are_those_of_the_textbook():
    """Three meters on one quantity: each residual has the variance sigma^2 - 1/sum(1/sigma^2)."""
    sigma, read = np.array([1.0, 2.0, 0.5]), np.array([41.0, 37.0, 40.2])
    meters = [Meter(f"m{k}", "p", "1", sigma[k], to_bus="2") for k in range(3)]
    meters[1] = dataclasses.replace(meters[1], scale=-1.0)
    meters.append(Meter("alone", "p", "2", 1.0, to_bus="3"))
    signs = np.array([1, -1, 1])
    values = {f"m{k}": read[k] * signs[k] for k in range(3)} | {"alone": 5.0}
    table = Estimator(NETWORK, meters, model="dc").estimate(values).tables().meters
    mean = np.average(read, weights=sigma**-2)
    expected = signs * (read - mean) / np.sqrt(sigma**2 - 1 / (sigma**-2).sum())
    assert table.normalised_residual[:3].tolist() == pytest.approx(expected)
    assert table.residual[:3].tolist() == pytest.approx(signs * (read - mean))
    assert np.isnan(table.normalised_residual["alone"])
    assert "critical" in table.notes["alone"]


def test_a_bad_meter_has_the_largest_normalised_residual(estimator):
    table = estimator.estimate(VALUES | {FLOW: VALUES[FLOW] - 40}).tables().meters
    assert table.normalised_residual.idxmin() == FLOW
    assert table.index[table.notes.str.contains("bad")].tolist() == [FLOW]


def test_tables_are_the_same_with_flows_and_after_pickling(estimator):
    plain = estimator.estimate(VALUES)
    copies = pickle.loads(pickle.dumps(plain)), copy.deepcopy(plain)
    for other in (*copies, estimator.estimate(VALUES, flows=True)):
        for name, table in other.tables().items():
            pd.testing.assert_frame_equal(table, plain.tables()[name], rtol=1e-2)
    with pytest.raises(dataclasses.FrozenInstanceError):
        plain.grid = "other"


def test_a_result_without_an_estimate_has_the_same_columns(estimator):
    empty, full = estimator.estimate({}).tables(), estimator.estimate(VALUES).tables()
    assert all(empty[name].dtypes.equals(full[name].dtypes) for name in full)
    assert empty.buses.vm_pu.isna().all()
    assert set(empty.buses.notes) == {"unobservable"}


@pytest.mark.parametrize("form", [dict, pd.Series, lambda v: pd.Series(v, dtype="Float64")])
def test_readings_by_id_are_a_snapshot(estimator, form):
    values = VALUES | {FLOW: None}
    result = estimator.estimate(form(values))
    assert result.flags.missing == (FLOW,)
    assert result.estimate.vm_pu == pytest.approx(
        estimator.estimate(Snapshot(values)).estimate.vm_pu
    )


def test_a_row_keeps_its_time_and_its_open_branches(estimator):
    assert estimator.estimate(WIDE.iloc[1]).time == SNAPSHOTS[1].time
    result = estimator.estimate(WIDE.assign(open="2-5").iloc[1])
    assert (result.time, result.configuration.switching) == (SNAPSHOTS[1].time, Switching(("2-5",)))


@pytest.mark.parametrize(
    "frame",
    [
        WIDE,
        WIDE.tz_localize(None),
        WIDE.tz_convert("Asia/Tokyo").rename_axis("when"),
        WIDE.reset_index(drop=True),
        WIDE.set_axis(["a", "b", "c"]),
    ],
)
def test_many_frames_are_indexed_as_their_source(estimator, frame):
    results = estimator.estimate_many(frame)
    tables = results.tables()
    assert tables.snapshots.index.equals(frame.index)
    assert tables.buses.loc[frame.index[2]].vm_pu.tolist() == pytest.approx(
        estimator.estimate(SNAPSHOTS[2]).estimate.vm_pu
    )
    assert results[1:].tables().snapshots.index.equals(frame.index[1:])


@pytest.mark.parametrize(
    "frame",
    [
        WIDE,
        WIDE.rename_axis("Timestamp").reset_index(),
        WIDE.rename_axis("time").reset_index().melt("time", var_name="tag").sample(frac=1),
        WIDE.rename_axis(index="time", columns="tag").stack().to_frame("value"),
    ],
)
def test_a_dataframe_reads_as_its_snapshots_to_the_last_digit(frame):
    read = [(s.time, s.values) for s in read_snapshots(frame, METERS)]
    assert read == [(s.time, s.values) for s in SNAPSHOTS]


def test_phasors_may_be_pairs_or_two_columns():
    pairs = pd.DataFrame({"V": [(1.0, -2.0), None], "open": [["1-2", "2-3"], []]})
    halves = pd.DataFrame({("V", "mag"): [1.0], ("V", "ang"): [-2.0]})
    first, second = read_snapshots(pairs)
    assert first.values == next(read_snapshots(halves)).values == {"V": (1.0, -2.0)}
    assert (first.switching.open, second.values) == (("1-2", "2-3"), {})


def test_meters_come_from_a_dataframe_and_faults_name_its_rows():
    frame = pd.DataFrame(
        {"kind": ["vm", "p"], "bus": [1, 1], "to_bus": [None, 2], "sigma": [0.01, 1.25]},
        index=pd.Index(["# a, b", "=P"], name="id"),
    )
    assert list(read_meters(frame, NETWORK)) == [
        Meter("# a, b", "vm", "1", 0.01),
        Meter("=P", "p", "1", 1.25, to_bus="2"),
    ]
    with pytest.raises(InputError, match=r"the DataFrame, row =P, field bus: .* no bus '99'"):
        read_meters(frame.assign(bus=[1, 99]), NETWORK)


def test_wrong_arguments_say_what_to_do(estimator, monkeypatch):
    with pytest.raises(TypeError, match="give a DataFrame to estimate_many"):
        estimator.estimate(WIDE)
    with pytest.raises(TypeError, match="read_snapshots"):
        estimator.estimate_many("day.csv")
    with pytest.raises(InputError, match="the readings are of values, but the meters are"):
        estimator.estimate({"values": VALUES})
    with pytest.raises(InputError, match="the readings are of x"):
        estimator.estimate_many(WIDE.add_prefix("x"))
    with pytest.raises(InputError, match=r"row 1, field .*'1\.2\.3' is not a number"):
        estimator.estimate_many(pd.DataFrame({FLOW: [1.0, "1.2.3"]}))
    result = estimator.estimate(VALUES)
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r"pip install '\.\[tables\]'"):
        result.tables()


def test_reports_have_tables(estimator):
    report, diagnostics = estimator.analyse(), estimator.diagnose(VALUES)
    assert report.table().margin[FLOW] == report.rows[METERS.index[FLOW]].margin
    found = estimator.estimate(VALUES).tables().meters.normalised_residual.abs()
    assert diagnostics.table().normalised_residual.to_dict() == pytest.approx(
        found.to_dict(), abs=0.01
    )
