"""`lavstream study robustness`: the policies and their rivals under gross errors."""

import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

from typer import Option

from lavstream.cli.common import options
from lavstream.cli.common.output import columns, show_lines
from lavstream.cli.common.progress import progress_bar
from lavstream.terminal import printable

if TYPE_CHECKING:
    from lavgrid.robustness import Robustness, Score

SEED = Option("--seed", min=0, metavar="N", help="The same seed gives the same trials.")
TRIALS = Option("--trials", min=1, metavar="N", help="Trials for each share of bad meters.")
JSON = Option("--json", help="Write the results as JSON instead of a table.")


def robustness(
    network: options.NetworkArgument,
    meters: options.MetersArgument,
    model: options.ModelOption = "auto",
    seed: Annotated[int, SEED] = 0,
    trials: Annotated[int, TRIALS] = 200,
    as_json: Annotated[bool, JSON] = False,
    node_breaker: options.NodeBreakerOption = False,
) -> None:
    """Measure how often gross errors defeat each policy, row scaling and WLS."""
    from lavgrid import read_meters, read_network
    from lavgrid.robustness import study_robustness
    from lavstream.messages import encode

    placed = read_meters(meters, read_network(network, node_breaker=node_breaker))
    with progress_bar("Trials") as advance:
        study = study_robustness(placed, model=model, seed=seed, trials=trials, progress=advance)
    if as_json:
        sys.stdout.buffer.write(encode(study) + b"\n")
    else:
        show_lines([*_table(study), "", *_notes(study)])


def _table(study: "Robustness") -> Iterator[str]:
    shares = [f"{burst.percent}% bad ({burst.bad_meters})" for burst in study.scores[0].bursts]
    rows = [["method", f"1 bad, of {study.meters}", *shares, "error under noise"]]
    rows += [_cells(study, score) for score in study.scores]
    return columns(rows, "<" + ">" * (len(rows[0]) - 1))


def _cells(study: "Robustness", score: "Score") -> list[str]:
    plain = next(other.noise_error_pu for other in study.scores if other.method == "keep")
    noise = "failed"
    if (error := score.noise_error_pu) is not None:
        noise = f"{error:.1e} pu" + (f" {error / plain:5.2f}x" if plain else "")
    rates = [f"{burst.failures / study.trials:.1%}" for burst in score.bursts]
    return [score.method, str(len(score.biased_by)), *rates, noise]


def _notes(study: "Robustness") -> Iterator[str]:
    yield f"Failures: meters one at a time, then {study.trials} trials a share. Seed {study.seed}."
    yield f"Critical, so beyond every method and given no errors: {_listed(study.critical)}."
    if study.unobservable_buses:
        yield f"Unobservable buses, left out: {_listed(study.unobservable_buses)}."


def _listed(names: tuple[str, ...]) -> str:
    return printable(", ".join(names)) or "none"
