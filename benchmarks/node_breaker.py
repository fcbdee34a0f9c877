"""The time to make the buses of a new switching, against the time of one fit in it.

python benchmarks/node_breaker.py

The model is the IEEE 118-bus grid with 2,394 switches, and a meter on every terminal.
"""

import sys
import time
from pathlib import Path

import numpy as np
import pypowsybl

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from lavgrid import Estimator, Snapshot
from lavgrid.grid.topology import Topology
from support.substations import Model, with_substations

SWITCHINGS = 20


def main() -> None:
    model = Model(with_substations(pypowsybl.network.create_ieee118()))
    rng, solvers = np.random.default_rng(0), ("linprog", "interior")
    estimators = [Estimator(model.network, model.meters(), solver=each) for each in solvers]
    seconds = []
    while len(seconds) < SWITCHINGS:
        if not model.solve(*(toggled := model.random_toggles(rng, 12))):
            continue
        switching, started = model.switching(*toggled), time.perf_counter()
        topology = Topology(model.network, switching)
        _ = topology.positions.fingerprint, topology.node, topology.live
        row = [time.perf_counter() - started]
        for estimator in estimators:
            # The second snapshot starts from the first one's state, as in a stream.
            snapshots = [Snapshot(model.readings(rng), switching) for _ in range(2)]
            results = [estimator.estimate(snapshot, wait=False) for snapshot in snapshots]
            row.append(results[-1].estimate.solve_seconds)
        seconds.append(row)
    buses, *fits = np.median(seconds, axis=0)
    print(f"topology of {len(model.filed):,} switches: {1e3 * buses:.1f} ms")
    for solver, fit in zip(solvers, fits, strict=True):
        print(f"fit with {solver}: {1e3 * fit:.1f} ms, or {fit / buses:.1f} times as long")


if __name__ == "__main__":
    main()
