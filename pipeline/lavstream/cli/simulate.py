"""`lavstream simulate`: makes snapshots of any network from its power flow."""

import signal
import sys
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Annotated, BinaryIO, Literal

from typer import Argument, Option

from lavgrid import Fault, InputError
from lavstream.cli.common.options import (
    BrokerOption,
    GridOption,
    NetworkArgument,
    NodeBreakerOption,
    PrefixOption,
)
from lavstream.cli.common.output import refuse_overwriting
from lavstream.kafka.cluster import DEFAULT_PREFIX, Cluster, split_address
from lavstream.terminal import start_logging

FILE_FRAMES = 100

Placement = Literal["scada", "pmu", "mixed", "thin"]

METERS = Argument(metavar="METERS", help="The meters, as CSV. Without it, they are placed.")
OUTPUT = Option("--output", "-o", metavar="FILE", help="Write here, not to standard output.")
FRAMES = Option(min=1, metavar="N", help=f"By default {FILE_FRAMES}; when live, no end.")
RATE = Option(metavar="HZ", help="Frames a second. Only --broker and --c37118 wait for them.")
SEED = Option(min=0, metavar="N", help="The same seed gives the same meters and snapshots.")
PLACEMENT = Option(help="The meters to place, without METERS. By default scada, or pmu if served.")
SHARE = Option("--share", metavar="SHARE", help="Of all places, those metered. By default 1.")
LOAD_SWING = Option(metavar="SHARE", help="The most by which a load departs from the file's.")
NOISE = Option(metavar="SIGMAS", help="The standard deviation of the noise.")
GROSS_SHARE = Option(metavar="SHARE", help="The chance that a reading has a gross error.")
GROSS_SIGMAS = Option(metavar="SIGMAS", help="The size of a gross error.")
MISSING_SHARE = Option(metavar="SHARE", help="The chance that a reading is absent.")
OPEN = Option("--open", metavar="BRANCH", help="A branch that is open throughout. Repeatable.")
OUTAGE = Option("--outage", metavar="BRANCH", help="A branch that trips, or `random`. Repeatable.")
SWITCH_EVERY = Option(metavar="N", help="Frames before each outage, and in it.")
WRITE_METERS = Option(metavar="FILE", help="Write the meters here, as CSV.")
WRITE_STATES = Option(metavar="FILE", help="Write each frame's true state here, as JSON Lines.")
COMPACT = Option("--compact", help="Give readings as a list in the meters' order.")
BINARY = Option("--binary", help="Write the binary form, in the meters' order, not JSON.")
C37118 = Option("--c37118", metavar="HOST:PORT", help="Serve PMUs here, by TCP. Repeatable.")
WRITE_MAP = Option(metavar="FILE", help="Write the map for `feed c37118` here, as CSV.")


def simulate(
    network: NetworkArgument,
    meters: Annotated[Path | None, METERS] = None,
    output: Annotated[Path | None, OUTPUT] = None,
    broker: BrokerOption = None,
    prefix: PrefixOption = DEFAULT_PREFIX,
    grid: GridOption = "default",
    frames: Annotated[int | None, FRAMES] = None,
    rate: Annotated[float, RATE] = 10.0,
    seed: Annotated[int, SEED] = 0,
    placement: Annotated[Placement | None, PLACEMENT] = None,
    share: Annotated[float | None, SHARE] = None,
    load_swing: Annotated[float, LOAD_SWING] = 0.05,
    noise: Annotated[float, NOISE] = 1.0,
    gross_share: Annotated[float, GROSS_SHARE] = 0.0,
    gross_sigmas: Annotated[float, GROSS_SIGMAS] = 20.0,
    missing_share: Annotated[float, MISSING_SHARE] = 0.0,
    opened: Annotated[list[str] | None, OPEN] = None,
    outages: Annotated[list[str] | None, OUTAGE] = None,
    switch_every: Annotated[int, SWITCH_EVERY] = 25,
    write_meters: Annotated[Path | None, WRITE_METERS] = None,
    write_states: Annotated[Path | None, WRITE_STATES] = None,
    compact: Annotated[bool, COMPACT] = False,
    c37118: Annotated[list[str] | None, C37118] = None,
    write_map: Annotated[Path | None, WRITE_MAP] = None,
    node_breaker: NodeBreakerOption = False,
    binary: Annotated[bool, BINARY] = False,
) -> None:
    """Make snapshots from a power flow, with moving load, noise, gross errors and switching.

    \b
    Example:
      lavstream simulate ieee14 --write-meters meters.csv -o frames.jsonl
    """
    from lavgrid import read_meters, read_network
    from lavgrid._service import BinaryEncoder
    from lavgrid._service import write_meters as write_meters_csv
    from lavgrid.simulation import Frame, Scenario, Simulator, place_meters
    from lavstream.feeds.c37118 import mapping
    from lavstream.feeds.c37118.server import PmuServer
    from lavstream.feeds.c37118.simulated import SimulatedPmus, in_field_units
    from lavstream.feeds.sinks import json_line
    from lavstream.kafka.publisher import snapshot_publisher
    from lavstream.playback import encode_truth, in_real_time

    output = None if output == Path("-") else output
    _check_call(grid, meters, placement, share)
    addresses = _served_addresses(c37118 or [], broker, write_map)
    refuse_overwriting([Path(network), meters], [output, write_meters, write_states, write_map])
    cluster = None if broker is None else Cluster(broker, prefix)
    model = read_network(network, node_breaker=node_breaker)
    placed = read_meters(meters, model) if meters else None
    try:
        if placed is None:
            metered = 1.0 if share is None else share
            placement = placement or ("pmu" if addresses else "scada")
            placed = place_meters(model, placement, share=metered, seed=seed)
            placed = in_field_units(placed) if addresses else placed
        scenario = Scenario(
            load_swing=load_swing,
            noise=noise,
            gross_share=gross_share,
            gross_sigmas=gross_sigmas,
            missing_share=missing_share,
            open=tuple(opened or ()),
            outages=tuple(outages or ()),
            switch_every=switch_every,
        )
        simulator = Simulator(placed, scenario, seed=seed, grid=grid, rate=rate)
        pmus = SimulatedPmus(placed, scenario, len(addresses), rate) if addresses else None
    except InputError as error:
        raise InputError(*(_as_typed(fault, network) for fault in error.faults)) from None
    if write_meters:
        write_meters_csv(placed, write_meters)
    if pmus and write_map:
        mapping.write_map(pmus.map, write_map)

    encode = BinaryEncoder(placed).encode if binary else None
    with ExitStack() as stack:
        if live := bool(cluster or pmus):
            # Being stopped is how a live feed ends.
            stack.enter_context(suppress(KeyboardInterrupt))
            signal.signal(signal.SIGTERM, signal.default_int_handler)
        publish = stack.enter_context(snapshot_publisher(cluster, encode)) if cluster else None
        states = stack.enter_context(write_states.open("wb")) if write_states else None
        lines: BinaryIO | None = stack.enter_context(output.open("wb")) if output else None
        if not live:
            frames, lines = frames or FILE_FRAMES, lines or sys.stdout.buffer
        stream: Iterable[Frame] = islice(simulator, min(frames or sys.maxsize, sys.maxsize))
        if pmus:
            start_logging()
            stream = stack.enter_context(PmuServer(pmus, addresses).listening()).serve(stream)
        for frame in in_real_time(stream, rate) if publish else stream:
            if states:
                states.write(encode_truth(frame, model) + b"\n")
            snapshot = placed.pack(frame.snapshot) if compact else frame.snapshot
            if lines:
                lines.write((encode or json_line)(snapshot))
            if publish:
                publish(snapshot)


def _check_call(grid: str, meters: Path | None, placement: str | None, share: float | None) -> None:
    if not grid or not grid.isprintable():
        raise InputError(Fault(f"--grid: {grid!r} cannot name a grid"))
    if meters and (placement, share) != (None, None):
        cause = "--placement and --share choose meters; give them or a meters file, not both"
        raise InputError(Fault(cause))


def _served_addresses(
    addresses: list[str], broker: str | None, write_map: Path | None
) -> list[tuple[str, int]]:
    if addresses and broker:
        raise InputError(Fault("give --c37118 or --broker, not both: the feed sends to the broker"))
    if write_map and not addresses:
        raise InputError(Fault("--write-map needs --c37118"))
    return [split_address(address, "--c37118") for address in addresses]


def _as_typed(fault: Fault, network: str) -> Fault:
    """A fault in the terms of the command line: the option that caused it, or else the network."""
    if fault.field is None:
        return replace(fault, file=network)
    option = "outage" if fault.field == "outages" else fault.field.replace("_", "-")
    return Fault(f"--{option}: {fault.cause}")
