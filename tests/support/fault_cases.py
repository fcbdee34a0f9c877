"""The small grids in tests/cases/faults."""

from lavgrid import Estimator, read_meters, read_network, read_snapshots
from support.paths import ROOT

FOLDER = ROOT / "tests/cases/faults"


def estimator_for(case, **options):
    grid = FOLDER / case / "grid.m"
    network = read_network(grid if grid.exists() else "ieee14")
    return Estimator(network, read_meters(FOLDER / case / "meters.csv", network), **options)


def snapshots_of(case, name):
    return list(read_snapshots(FOLDER / case / f"{name}.jsonl"))
