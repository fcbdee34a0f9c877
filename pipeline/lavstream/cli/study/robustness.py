"""`lavstream study robustness`: the estimator and its rivals under noise and gross errors."""

import sys
from collections.abc import Callable, Iterator, Sequence
from importlib import util
from pathlib import Path
from typing import Annotated, cast

from typer import Option

from lavgrid import Fault, InputError, read_meters, read_network
from lavgrid._service import StreamMethod, StreamName, StreamScore
from lavgrid.robustness import Robustness, Score, study_robustness
from lavstream.cli.common import options
from lavstream.cli.common.output import columns, show_lines
from lavstream.cli.common.progress import progress_bar
from lavstream.errors import MissingExtra
from lavstream.messages import encode
from lavstream.terminal import printable

SEED = Option("--seed", min=0, metavar="N", help="The same seed gives the same trials.")
TRIALS = Option(
    "--trials", min=1, metavar="N", help="Frames in each stream, and trials for each share bad."
)
JSON = Option("--json", help="Write the results as JSON instead of tables.")
METHOD = Option("--method", metavar="NAME", help="Run only this method on the streams. Repeatable.")
STREAM = Option("--stream", metavar="NAME", help="Run only this kind of stream. Repeatable.")
PLOT = Option("--plot", metavar="FILE", help="Draw the streams' results, as .png, .svg or .pdf.")

_MEASURES: dict[str, Callable[[StreamScore], str]] = {
    "misled": lambda score: f"{score.misled / score.frames:.1%}",
    "unwarned": lambda score: f"{score.unwarned / score.frames:.1%}",
    "doubtful": lambda score: f"{score.doubtful / score.frames:.1%}",
    "error": lambda score: "-" if score.error is None else f"{score.error:.2f}x",
    "in 95% bars": lambda score: "-" if score.coverage is None else f"{score.coverage:.1%}",
}


def robustness(
    network: options.NetworkArgument,
    meters: options.MetersArgument,
    model: options.ModelOption = "auto",
    seed: Annotated[int, SEED] = 0,
    trials: Annotated[int, TRIALS] = 200,
    as_json: Annotated[bool, JSON] = False,
    node_breaker: options.NodeBreakerOption = False,
    solver: options.SolverOption = "linprog",
    methods: Annotated[list[str] | None, METHOD] = None,
    streams: Annotated[list[str] | None, STREAM] = None,
    plot: Annotated[Path | None, PLOT] = None,
) -> None:
    """Measure how often the estimator and its rivals are misled, under noise and gross errors.

    Methods: default, no-lookback, no-plan, no-lav, no-refine, plain-lav, wls, and if named,
    pandapower. Streams: clean, load-steps, one-bad, 3%-lasting, 3%-fresh, 10%-lasting, drift and
    from-the-start. Unless either is named, trials without noise are run too.

    \b
    Example:
      lavstream study robustness grid.m meters.csv --stream one-bad
    """
    if plot and plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(Fault("a plot is written as .png, .svg or .pdf", "--plot", str(plot)))
    if plot and not util.find_spec("matplotlib"):
        raise MissingExtra("--plot", "plot")
    placed = read_meters(meters, read_network(network, node_breaker=node_breaker))
    with progress_bar("Frames") as advance:
        study = study_robustness(
            placed,
            model=model,
            seed=seed,
            trials=trials,
            progress=advance,
            methods=cast(list[StreamMethod] | None, methods or None),
            streams=cast(list[StreamName] | None, streams or None),
            solver=solver,
            noise_free=not (methods or streams),
        )
    if as_json:
        sys.stdout.buffer.write(encode(study) + b"\n")
    else:
        without_noise = [*_table(study), ""] if study.scores else []
        show_lines([*without_noise, *stream_tables(study.streams), *_notes(study)])
    if plot:
        from lavstream.cli.study.robustness_plot import plot_streams

        plot_streams(study.streams, plot)


def stream_tables(scores: Sequence[StreamScore]) -> Iterator[str]:
    """The lines of a table for each measure, with a row for each method."""
    found = {(score.method, score.stream): score for score in scores if score.frames}
    methods, streams = (list(dict.fromkeys(key[part] for key in found)) for part in (0, 1))
    for measure, cell in _MEASURES.items() if found else ():
        rows = [[measure, *streams]]
        rows += [[method, *(cell(found[method, each]) for each in streams)] for method in methods]
        if measure == "misled":
            rows.append(["(frames)", *(str(found[methods[0], each].frames) for each in streams)])
        yield from columns(rows, "<" + ">" * len(streams))
        yield ""


def _table(study: Robustness) -> Iterator[str]:
    shares = [f"{burst.percent}% bad ({burst.bad_meters})" for burst in study.scores[0].bursts]
    rows = [["first fit, no noise", f"1 bad, of {study.meters}", *shares, "error under noise"]]
    rows += [_cells(study, score) for score in study.scores]
    return columns(rows, "<" + ">" * (len(rows[0]) - 1))


def _cells(study: Robustness, score: Score) -> list[str]:
    plain = next(other.noise_error_pu for other in study.scores if other.method == "keep")
    noise = "failed"
    if (error := score.noise_error_pu) is not None:
        noise = f"{error:.1e} pu" + (f" {error / plain:5.2f}x" if plain else "")
    rates = [f"{burst.failures / study.trials:.1%}" for burst in score.bursts]
    return [score.method, str(len(score.biased_by)), *rates, noise]


def _notes(study: Robustness) -> Iterator[str]:
    yield "Misled: some metered quantity is over 8 sigmas from the truth, or there is no estimate."
    yield "Unwarned: misled and not doubtful. Error: over least squares on the sound meters."
    yield f"{study.trials} frames a stream, or trials a share. Seed {study.seed}."
    yield f"Critical, so beyond every method and given no errors: {_listed(study.critical)}."
    if study.unobservable_buses:
        yield f"Unobservable buses, left out: {_listed(study.unobservable_buses)}."


def _listed(names: tuple[str, ...]) -> str:
    return printable(", ".join(names)) or "none"
