"""The model against the power flow that another program saved in its file."""

import pandapower as pp
import pypowsybl
import pytest

from lavgrid import read_network
from lavgrid.checks.solved_state import check_solved_state
from lavgrid.formats.account import collected
from support.paths import ROOT

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")


def findings(path):
    with collected() as accounts:
        network = read_network(path)
    (solved,) = [account.solved for account in accounts if account.solved.voltages]
    return [(f.level, f.fault.cause) for f in check_solved_state(network, solved, str(path))]


def assert_warns_of(path, *places):
    ((level, cause),) = findings(path)
    assert level == "warning"
    assert all(f"{place} by " in cause for place in places), cause


def test_psses_own_solutions_fit_until_a_line_is_lost(shared_data, tmp_path):
    for path in (shared_data / "veragrid" / "raw").iterdir():
        assert findings(path) == []
        lines = path.read_text().split("\n")
        kept = [line for line in lines if "4.69900E-02" not in line]
        assert len(kept) == len(lines) - 1
        (copy := tmp_path / path.name).write_text("\n".join(kept))
        assert_warns_of(copy, "bus 2", "bus 3")


@pytest.mark.parametrize("angles", [True, False])
def test_pandapowers_solution_fits_until_a_tap_moves(tmp_path, angles):
    net, path = pp.create_empty_network(), tmp_path / "net.json"
    pp.create_buses(net, 13, [110, 10, *[20] * 11])
    pp.create_ext_grid(net, 0)
    pp.create_transformer3w(net, 0, 2, 1, "63/25/38 MVA 110/20/10 kV")
    net.trafo3w["shift_lv_degree"] = 150.0
    pp.create_lines(net, range(2, 12), range(3, 13), 0.5, "NA2XS2Y 1x240 RM/25 12/20 kV")
    pp.create_loads(net, range(1, 13), 0.5, 0.2)
    pp.create_shunt(net, 5, -0.4)
    pp.runpp(net, numba=False, calculate_voltage_angles=angles)
    pp.to_json(net, str(path))
    assert findings(path) == []
    net.trafo3w["tap_pos"] = 3
    pp.to_json(net, str(path))
    assert_warns_of(path, "branch trafo3w:0:hv (side 1)")


def test_pypowsybls_solution_fits_until_a_shunt_is_switched(tmp_path):
    source, path = pypowsybl.network.create_ieee30(), tmp_path / "grid.xiidm"
    pypowsybl.loadflow.run_ac(source)
    source.save(path, "XIIDM")
    assert findings(path) == []
    source.update_shunt_compensators(id="B10-SH", connected=False)
    source.save(path, "XIIDM")
    assert_warns_of(path, "bus B10")


def test_voltages_that_may_be_only_a_start_give_a_note(tmp_path):
    assert findings("ieee14") == []
    text = (ROOT / "models/lavgrid/formats/builtin/ieee14.m").read_text()
    (path := tmp_path / "case.m").write_text(text.replace("0.19797", "0.39797"))
    ((level, cause),) = findings(path)
    assert (level, "bus 3 by" in cause) == ("note", True)


def test_a_flat_start_is_not_compared():
    assert findings(ROOT / "tests/cases/raw/v34.raw") == []
