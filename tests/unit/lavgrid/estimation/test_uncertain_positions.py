"""Uncertain branches of a bus-branch model, under pandapower's power flow."""

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

from lavgrid import Estimator, Meter, Snapshot, Switching, from_pandapower

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")


@pytest.fixture(scope="module")
def net():
    return pandapower.networks.case9()


def estimate(net, out, switching, unmetered=(), **options):
    net.line.in_service = True
    network, rng = from_pandapower(net), np.random.default_rng(0)
    net.line.loc[out, "in_service"] = False
    pp.runpp(net, numba=False)
    truth = {Meter(f"V{bus}", "vm", str(bus), 0.002): vm for bus, vm in net.res_bus.vm_pu.items()}
    for line, row in net.res_line.drop(list(unmetered)).iterrows():
        for kind, value in (("p", row.p_from_mw), ("q", row.q_from_mvar)):
            truth[Meter(f"{kind}{line}", kind, "", 1.0, equipment=f"line:{line}", side=1)] = value
    values = {meter.id: value + meter.sigma * rng.normal() for meter, value in truth.items()}
    estimator = Estimator(network, truth, **options)
    return estimator.estimate(Snapshot(values, switching), wait=False, flows=True)


@pytest.mark.parametrize("last_known", [(), ("line:2",)])
@pytest.mark.parametrize("out", [[], [2]])
def test_the_readings_decide_whatever_was_last_known(net, out, last_known):
    result = estimate(net, out, Switching(last_known, uncertain=("line:2", "line:7")))
    assert result.flags.overruled == (("line:2",) if len(out) != len(last_known) else ())
    assert (result.flags.assumed_branches, result.estimate.quality) == ((), "good")
    assert result.configuration.switching.open == ("line:2",) * len(out)
    assert result.flows.p_from_mw == pytest.approx(net.res_line.p_from_mw.to_numpy(), abs=4)


def test_a_branch_that_no_meter_sees_keeps_its_last_position_and_is_listed(net):
    result = estimate(net, [], Switching(("line:2",), uncertain=("line:2",)), unmetered=[2])
    assert (result.flags.overruled, result.flags.assumed_branches) == ((), ("line:2",))
    assert result.estimate.quality == "degraded"


def test_without_any_reading_every_uncertain_position_is_assumed(net):
    estimator = Estimator(from_pandapower(net), [Meter("V", "vm", "0", 0.002)])
    result = estimator.estimate(Snapshot({}, Switching(uncertain=("line:1",))))
    assert (result.estimate.status, result.flags.assumed_branches) == ("unobservable", ("line:1",))
