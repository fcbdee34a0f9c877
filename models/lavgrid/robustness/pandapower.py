"""pandapower's own WLS with bad-data removal, on one of our networks, as a rival in the study."""

import logging
import warnings
from typing import Any

import numpy as np

from lavgrid.errors import Fault, InputError
from lavgrid.grid.network import Network
from lavgrid.measurement.meter_set import NO_BRANCH, Meters
from lavgrid.measurement.snapshot import Snapshot
from lavgrid.numerics.arrays import Floats

BASE_KV = 100.0
"""Of every bus: our network is in per unit already."""

HERTZ = 50.0


class PandapowerRemoval:
    """`pandapower.estimation.remove_bad_data` with its defaults: a flat start, and a limit of 3.

    Args:
        meters: Of the kinds vm, p and q, none of them exact.
    Raises:
        InputError: pandapower is not installed, or has no like of a meter or a branch.
    """

    def __init__(self, meters: Meters) -> None:
        try:
            import pandapower
            from pandapower.estimation import remove_bad_data
        except ImportError:
            raise InputError(Fault("pandapower is not installed", "methods")) from None
        if not (np.isin(meters.kind, ("vm", "p", "q")) & (meters.sigma > 0)).all():
            cause = "pandapower is compared only on vm, p and q meters that have a sigma"
            raise InputError(Fault(cause, "methods"))
        self._meters, self._remove, network = meters, remove_bad_data, meters.network
        self._net, elements = _net_of(pandapower, network)
        # pandapower counts a bus's consumption as positive.
        self._factors = np.where(meters.branch == NO_BRANCH, -1.0, 1.0) * network.base_mva
        self._factors[meters.is_voltage] = 1.0
        sigmas = meters.sigma * abs(self._factors)
        for kind, bus, branch, sigma in zip(
            meters.kind, meters.bus, meters.branch, sigmas, strict=True
        ):
            table, index, sides = ("bus", bus, (None,) * 2) if branch < 0 else elements[branch]
            side = sides[int(bus != network.branches.from_bus[branch])]
            name = "v" if kind == "vm" else str(kind)
            pandapower.create_measurement(
                self._net, name, table, 0.0, sigma, index, side, check_existing=False
            )
        self._table = self._net.measurement

    def voltages(self, snapshot: Snapshot) -> tuple[Floats, Floats] | None:
        """Magnitudes in pu and angles in degrees after its last fit; None if that failed."""
        net = self._net
        net.measurement = self._table.assign(value=self._meters.rows(snapshot) * self._factors)
        net.res_bus_est = net.res_bus_est.iloc[:0]
        log = logging.getLogger("pandapower")
        level = log.level
        log.setLevel(logging.CRITICAL)
        try:
            with warnings.catch_warnings(action="ignore"):
                self._remove(net)
        except Exception:  # It raises in many ways once it has removed a meter that it needs.
            return None
        finally:
            log.setLevel(level)
        vm, va = (net.res_bus_est[name].to_numpy(float) for name in ("vm_pu", "va_degree"))
        return (vm, va) if len(vm) and np.isfinite(vm).all() else None


def _net_of(
    pandapower: Any, network: Network
) -> tuple[Any, list[tuple[str, int, tuple[str, str]]]]:
    """The network, and for each branch its table, its index there and the names of its ends."""
    buses, branches, base = network.buses, network.branches, network.base_mva
    tapped = (branches.ratio != 1) | (branches.shift != 0)
    unlike = (branches.impedance == 0) | ~branches.in_service | (branches.imbalance != 0)
    unlike |= tapped & ((branches.charging != 0) | (branches.impedance.imag <= 0))
    if unlike.any():
        name = network.branch_names[int(unlike.argmax())]
        raise InputError(Fault(f"branch {name} has no like in pandapower's estimator", "methods"))

    net, ohms = pandapower.create_empty_network(f_hz=HERTZ, sn_mva=base), BASE_KV**2 / base
    pandapower.create_buses(net, len(buses), BASE_KV)
    for bus in np.flatnonzero(buses.reference):
        pandapower.create_ext_grid(net, bus, va_degree=np.angle(buses.voltage[bus], True))
    # It takes a bus without any equipment for a zero injection.
    pandapower.create_loads(net, net.bus.index, p_mw=1e-3)
    for bus in np.flatnonzero(buses.shunt):
        pandapower.create_shunt(
            net, bus, -base * buses.shunt[bus].imag, base * buses.shunt[bus].real
        )
    elements = []
    for k, ends in enumerate(zip(branches.from_bus, branches.to_bus, strict=True)):
        z, y = branches.impedance[k], branches.charging[k] / ohms
        if tapped[k]:
            ratings = base, BASE_KV * branches.ratio[k], BASE_KV, 100 * z.real, 100 * abs(z), 0, 0
            index = pandapower.create_transformer_from_parameters(
                net, *ends, *ratings, np.degrees(branches.shift[k])
            )
            elements.append(("trafo", index, ("hv", "lv")))
        else:
            line = 1.0, ohms * z.real, ohms * z.imag, 1e9 * y.imag / (2 * np.pi * HERTZ), 1.0
            index = pandapower.create_line_from_parameters(
                net, *ends, *line, g_us_per_km=1e6 * y.real
            )
            elements.append(("line", index, ("from", "to")))
    return net, elements
