"""One grid as SCADA and PMUs see it, from PYPOWER's power flows."""

import copy
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import cache

import numpy as np
from pypower import api as pypower

from lavgrid import Switching
from support.field import PHASORS, SCADA, field
from support.pypower_cases import branches

NOON = datetime(2026, 1, 5, 12, tzinfo=UTC)
PMU_BUSES = ("1", "6", "9")


@cache
def truth(load=1.0, opened=False):
    """IEEE 14, with its loads scaled and perhaps with 2-4 open, which no PMU is next to."""
    case = copy.deepcopy(pypower.case14())
    case["bus"][:, 2:4] *= load
    case["branch"][branches(case, (2, 4)), 10] = not opened
    return field(case, (*SCADA, *PHASORS)).only(lambda m: m.kind in SCADA or m.bus in PMU_BUSES)


def scan(state, seconds, rng, opened=False):
    switching = Switching(("2-4",)) if opened else Switching(closed=("2-4",))
    scada = state.only(lambda meter: meter.kind in SCADA)
    return scada.snapshot(
        noise=1, rng=rng, switching=switching, time=NOON + timedelta(seconds=seconds)
    )


def phasors(state, seconds, rng, hz_off=0.0, buses=PMU_BUSES, noise=1):
    pmus = state.only(lambda meter: meter.kind in PHASORS and meter.bus in buses)
    snapshot = pmus.snapshot(noise=noise, rng=rng, time=NOON + timedelta(seconds=seconds))
    turn = 360 * hz_off * seconds
    values = {
        k: (size, (angle + turn + 180) % 360 - 180) for k, (size, angle) in snapshot.values.items()
    }
    return replace(snapshot, values=values)


def error_of(vm_pu, va_deg, state):
    """The largest error of an estimated voltage in pu, with angles counted from the first bus."""
    vm, va = np.array(vm_pu, float), np.radians(np.array(va_deg, float))
    return np.nanmax(abs(vm * np.exp(1j * (va - va[0])) - state.voltage))
