"""What the readings say of which islands are live, where the switching state says otherwise."""

import numpy as np

from lavgrid.measurement.base import MeasurementModel
from lavgrid.numerics.arrays import Floats, Mask

DEAD_VOLTAGE_PU = 0.1
LIVE_VOLTAGE_PU = 0.5
"""A dead conductor picks up some voltage from live ones nearby, but not half of theirs."""

FLOWING_SIGMAS = 6.0
"""A power or current this far from zero is not noise, which gets there twice in 1e9."""


def signs_of_life(model: MeasurementModel, rows: Floats) -> Mask:
    """The meters whose reading a dead bus could not give."""
    meters = model.meters
    least = np.where(meters.is_voltage, LIVE_VOLTAGE_PU, FLOWING_SIGMAS * meters.sigma)
    alive: Mask = (meters.sizes(rows) > least) & ~model.is_angle & (meters.sigma > 0)
    return alive


def de_energised_buses(model: MeasurementModel, rows: Floats) -> Mask:
    """The buses of islands that have a generator, but read no voltage and no other sign of life.

    The switching state does not say that a generator has tripped.
    """
    meters, island = model.meters, model.topology.island
    none = meters.is_voltage & (meters.sizes(rows) < DEAD_VOLTAGE_PU)
    dark = np.zeros(len(island), bool)
    if none.any():
        dark[island[meters.bus[none]]] = True
        dark[island[meters.bus[signs_of_life(model, rows) & model.usable]]] = False
    return dark[island] & model.topology.live
