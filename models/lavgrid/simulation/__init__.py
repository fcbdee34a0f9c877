"""Simulated meters and snapshots for any network, with their true states."""

from lavgrid.simulation.placements import PLACEMENTS, place_meters
from lavgrid.simulation.scenario import RANDOM_OUTAGE, Scenario
from lavgrid.simulation.simulator import Frame, Simulator

__all__ = ["PLACEMENTS", "RANDOM_OUTAGE", "Frame", "Scenario", "Simulator", "place_meters"]
