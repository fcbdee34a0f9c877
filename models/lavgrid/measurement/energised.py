"""Evidence from the readings that a bus is energised or de-energised."""

import numpy as np

from lavgrid.measurement.base import MeasurementModel
from lavgrid.numerics.arrays import Floats, Mask

DEAD_VOLTAGE_PU = 0.1
LIVE_VOLTAGE_PU = 0.5
"""Live conductors induce some voltage in a dead one nearby, but less than half of their own."""

FLOWING_SIGMAS = 6.0
"""A power or current this far from zero is real: noise gets there with probability 2e-9."""


def signs_of_life(model: MeasurementModel, z: Floats) -> Mask:
    """Find the meters whose reading could not come from a de-energised bus.

    Args:
        model: The measurement model.
        z: The measurement vector in pu, of shape (rows,), NaN where there is no reading.
    Returns:
        A mask of shape (meters,): those that read a live voltage, or a flow well above noise.
    """
    meters = model.meters
    least = np.where(meters.is_voltage, LIVE_VOLTAGE_PU, FLOWING_SIGMAS * meters.sigma)
    alive: Mask = (meters.reduced(z * z) > least * least) & ~model.is_angle & (meters.sigma > 0)
    return alive & ~meters.is_added


def de_energised_buses(model: MeasurementModel, z: Floats) -> Mask:
    """Find the islands that have a generator, but whose readings show them to be dead.

    This is how a tripped generator is noticed, since the switching state does not report one.

    Args:
        model: The measurement model.
        z: The measurement vector in pu, of shape (rows,), NaN where there is no reading.
    Returns:
        A mask of shape (buses,): the islands in which some meter reads no voltage, and none reads a
        live voltage or a flow.
    """
    meters, island = model.meters, model.topology.island
    no_voltage = meters.reduced(z * z) < DEAD_VOLTAGE_PU**2
    no_voltage &= meters.is_voltage & model.placement.defined
    de_energised = np.zeros(len(island), bool)
    if not no_voltage.any():
        return de_energised
    de_energised[island[meters.bus[no_voltage]]] = True
    de_energised[island[meters.bus[signs_of_life(model, z) & model.usable]]] = False
    return de_energised[island] & model.topology.live
