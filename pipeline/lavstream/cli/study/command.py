"""`lavstream study`: the paper's results afresh, and how robust the estimators are."""

from importlib import util
from pathlib import Path
from typing import Annotated

from typer import Option, Typer

from lavstream.cli.study.robustness import robustness
from lavstream.errors import MissingExtra

OUT = Option("--out", metavar="DIR", help="Where the tables and pictures are written.")
SEED = Option("--seed", min=0, help="Seeds the random rows of the factor space.")

DRAWS = 2_000

study = Typer(
    help="Reproduce the paper's results, or measure robustness.",
    epilog="Example: lavstream study paper",
    no_args_is_help=True,
    rich_markup_mode=None,
)


@study.command()
def paper(out: Annotated[Path, OUT] = Path("paper-study"), seed: Annotated[int, SEED] = 0) -> None:
    """Compute the results of Dorier, Frigo, Abur and Paolone afresh, beside the printed ones.

    \b
    Example:
      lavstream study paper --out paper-study
    """
    from lavgrid._service import COLUMNS, write_rows
    from lavstream.paper import ieee14, three_bus

    out.mkdir(parents=True, exist_ok=True)
    space, found = three_bus.factor_space(DRAWS, seed), ieee14.compare_meters()
    small = three_bus.projection_table(), three_bus.sides_table(), three_bus.pmu_table()
    tables = *small, space.table(), ieee14.table(found)
    for table in tables:
        write_rows([table.header, *table.rows], out / f"{table.name}.csv")
    members = [(name, meter) for name, meters in ieee14.subsystems().items() for meter in meters]
    write_rows([COLUMNS, *members], out / "ieee14-subsystems.csv")
    print("\n\n".join(f"## {table.title}\n\n{table.markdown()}" for table in tables))

    if not util.find_spec("matplotlib"):
        raise MissingExtra("the tables are written, but drawing the pictures", "plot")
    from lavstream.paper import pictures

    pictures.draw_factor_space(space, out / "factor-space.png")
    pictures.draw_ieee14(found, out / "ieee14.png")


study.command()(robustness)
