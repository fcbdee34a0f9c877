"""Writes the example's files. The readings are simulated, with noise and a few planted faults."""

from collections.abc import Iterator
from dataclasses import replace
from importlib.resources import files
from pathlib import Path

from lavgrid import Meter, Meters, Network, read_network
from lavgrid._service import format_time, write_meters, write_rows
from lavgrid.simulation import Scenario, Simulator

NETWORK, METERS, READINGS = FILES = ("grid.m", "meters.csv", "readings.csv")

FRAMES_AN_HOUR = 12
SEED = 1

TAPPED, TRUE_RATIO = "3-5", 0.975
BIASED, BIAS_MW = "P4-6", 6.0
DRIFTING, DRIFT_KV, DRIFT_FROM = "V7", 3.0, 6
FROZEN, FROZEN_FROM = "P1-3", 12
TRIPPED, TRIP_FROM, TRIP_UNTIL = "6-7", 17, 19

PLANTED = (
    f"Transformer {TAPPED} has the ratio {TRUE_RATIO}, and {NETWORK} says 1.",
    f"{BIASED} reads {BIAS_MW:g} MW too much all day.",
    f"{DRIFTING} drifts from {DRIFT_FROM:02}:00, and is {DRIFT_KV:g} kV too high by midnight.",
    f"{FROZEN} is frozen from {FROZEN_FROM}:00.",
    f"Line {TRIPPED} is open from {TRIP_FROM}:00 to {TRIP_UNTIL}:00, as the column open says.",
)


def write_example(folder: Path) -> None:
    """Write the `FILES` into a folder that exists. Raises OSError."""
    (folder / NETWORK).write_bytes((files(__package__) / NETWORK).read_bytes())
    network = read_network(folder / NETWORK)
    meters = list(_meters(network))
    write_meters(meters, folder / METERS)
    header = ["time", "open", *(meter.id for meter in meters)]
    write_rows([header, *_rows(Meters(_as_built(network), meters))], folder / READINGS)


def _meters(network: Network) -> Iterator[Meter]:
    """Each bus's voltage and injection, and each branch's flow at its from end."""
    for bus, base_kv in zip(network.buses.ids, network.buses.base_kv.tolist(), strict=True):
        yield Meter(f"V{bus}", "vm", bus, round(0.002 * base_kv, 2), unit="kV_ll")
        yield Meter(f"P{bus}", "p", bus, 1.0, unit="MW")
        yield Meter(f"Q{bus}", "q", bus, 1.0, unit="MVAr")
    for name in network.branch_names:
        near, far = name.split("-")
        yield Meter(f"P{name}", "p", near, 0.5, to_bus=far, unit="MW")
        yield Meter(f"Q{name}", "q", near, 0.5, to_bus=far, unit="MVAr")


def _as_built(network: Network) -> Network:
    ratio = network.branches.ratio.copy()
    ratio[network.find_branch(TAPPED)] = TRUE_RATIO
    return replace(network, branches=replace(network.branches, ratio=ratio))


def _rows(meters: Meters) -> Iterator[list[str | float]]:
    simulator = Simulator(meters, Scenario(load_swing=0.3), seed=SEED, rate=FRAMES_AN_HOUR / 3600)
    frozen = 0.0
    for frame in range(24 * FRAMES_AN_HOUR):
        hour = frame / FRAMES_AN_HOUR
        opened = (TRIPPED,) if TRIP_FROM <= hour < TRIP_UNTIL else ()
        snapshot = simulator.step(open=opened).snapshot
        values = {
            name: value for name, value in snapshot.values.items() if isinstance(value, float)
        }
        values[BIASED] += BIAS_MW
        values[DRIFTING] += DRIFT_KV * max(0.0, hour - DRIFT_FROM) / (24 - DRIFT_FROM)
        frozen = values[FROZEN] = values[FROZEN] if hour <= FROZEN_FROM else frozen
        readings = (round(values[name], 2) for name in meters.ids)
        yield [format_time(snapshot.time), " ".join(opened), *readings]
