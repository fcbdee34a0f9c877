"""A radial feeder whose five Q meters only check each other, and frames of it."""

import json

from lavgrid import read_meters, read_network
from lavgrid.formats.snapshots.json_codec import encode_snapshot
from lavgrid.simulation import Simulator
from support.commands import CASES

FILES = [CASES / "faults" / "feeder" / name for name in ("grid.m", "meters.csv")]
TIED = {"Q1", "Q3", "Q4", "Q5", "Q6"}


def frames(clean, spoiled):
    """Snapshots of the grid "default" with a full sigma of noise. Then Q1 reads 20 sigmas high."""
    simulator = Simulator(read_meters(FILES[1], read_network(FILES[0])))
    errors = [{}] * clean + [{"Q1": 20}] * spoiled
    return [json.loads(encode_snapshot(simulator.step(errors=each).snapshot)) for each in errors]


def verdict(estimate, flags):
    """The quality, and the bad meters. Noise decides which of the others tie with Q1."""
    if not (groups := flags["ambiguous"]):
        return estimate["quality"], [bad["id"] for bad in flags["bad"]]
    as_it_should = len(groups) == 1 and {"Q1"} < {*groups[0]} <= TIED
    return estimate["quality"], "Q1 or another" if as_it_should else groups


CLEAN, RESOLVED, AMBIGUOUS = ("good", []), ("good", ["Q1"]), ("doubtful", "Q1 or another")
