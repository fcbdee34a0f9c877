"""From a grid's settings to its estimator, and from a snapshot to its messages or its rejection.

The worker and `lavstream estimate` both take this path.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from inspect import Parameter, signature
from pathlib import Path

from lavgrid import Estimator, InputError, Result, Snapshot, read_meters, read_network
from lavstream.messages import (
    EstimateMessage,
    FlagsMessage,
    Origin,
    RejectedMessage,
    estimate_message,
    flags_message,
    rejected_message,
)
from lavstream.settings import GridSettings

ESTIMATOR_OPTIONS = tuple(
    name
    for name, parameter in signature(Estimator).parameters.items()
    if parameter.kind is Parameter.KEYWORD_ONLY and name in GridSettings.__struct_fields__
)
"""A grid's setting is passed to `Estimator` if that has a keyword argument of the same name."""


@dataclass(frozen=True)
class Estimated:
    """A snapshot's result, and the two messages that publish it."""

    result: Result
    estimate: EstimateMessage
    flags: FlagsMessage


def estimator_recipe(settings: GridSettings) -> partial[Estimator]:
    """Read a grid's network and meters, and bind them and its options to `Estimator`.

    Args:
        settings: The grid's files and options.
    Returns:
        A function that builds the estimator. It can be pickled, which an estimator cannot.
    Raises:
        InputError: A file cannot be used.
    """
    network = read_network(settings.network, node_breaker=settings.node_breaker)
    meters = read_meters(Path(settings.meters), network)
    options = {name: getattr(settings, name) for name in ESTIMATOR_OPTIONS}
    return partial(Estimator, network, meters, **options)


def estimate_snapshot(
    snapshot: Snapshot,
    origin: Origin,
    payload: bytes,
    estimate: Callable[[Snapshot], Result],
) -> Estimated | RejectedMessage:
    """Estimate one snapshot, and build the messages that answer it.

    Args:
        snapshot: The decoded snapshot.
        origin: Where it was read. Every message repeats this.
        payload: The snapshot as it was sent. A rejection quotes its start.
        estimate: Solves it, as `Estimator.estimate` does.
    Returns:
        The result and its messages, or a rejection if the snapshot does not fit the grid.
    """
    try:
        result = estimate(snapshot)
    except InputError as error:
        return rejected_message(str(error), origin, payload, snapshot.grid)
    return Estimated(result, estimate_message(result, origin), flags_message(result, origin))
