"""The guard itself: which changes lose a promised line, and which do not."""

from dataclasses import field, make_dataclass
from typing import Annotated, Literal

import pytest
import typer

from support.surface import commands, library, options, services
from support.surface.promises import Promises


def lost(before, after):
    return set(before) - set(after)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "public.txt").write_text("b\nd\n")
    (tmp_path / "added.txt").write_text("c\n")
    return tmp_path


def test_only_a_promised_line_that_is_gone_is_a_break(folder):
    assert Promises(folder).broken({"a", "b", "c", "d"}) == []
    assert Promises(folder).broken({"a", "b"}) == ["c", "d"]


def test_recording_adds_sorted_lines_and_drops_none(folder):
    Promises(folder).record({"e", "b", "a"})
    assert (folder / "added.txt").read_text() == "a\nc\ne\n"
    assert (folder / "public.txt").read_text() == "b\nd\n"


@pytest.mark.parametrize("text", ["b\n", "b\nx\n", "b\nd\ne\n"])
def test_any_edit_of_the_released_lines_changes_the_seal(folder, text):
    before = Promises(folder).seal
    (folder / "public.txt").write_text(text)
    assert Promises(folder).seal != before


def library_lines(*fields, name="Row", exported=False):
    row = make_dataclass(name, fields)

    def rows() -> dict[str, tuple[row, ...] | None]: ...

    return set(library.describe({"rows": rows} | ({"Row": row} if exported else {})))


def test_a_type_that_is_only_returned_counts_by_its_fields():
    before = library_lines(("id", str), ("margin", float))
    assert not lost(before, library_lines(("margin", float), ("x", int), ("id", str), name="New"))
    for changed in (("slack", float), ("margin", str)):
        assert lost(before, library_lines(("id", str), changed)) == {"rows()[][].margin is float"}


def test_an_exported_class_may_gain_only_trailing_fields_with_defaults():
    first, second, new = ("id", str), ("weight", float, field(default=1.0)), ("x", int, 0)
    before = library_lines(first, second, exported=True)
    assert not lost(before, library_lines(first, second, new, exported=True))
    assert lost(before, library_lines(first, new, second, exported=True))
    assert lost(before, library_lines(first, ("weight", float, 2.0), exported=True))


def test_a_function_may_gain_only_optional_arguments():
    def before(a, *, b=1) -> None: ...
    def wider(a, b=1, *, c=2) -> None: ...
    def needier(a, *, b=1, c) -> None: ...

    old, harmless, breaking = (set(library.describe({"f": f})) for f in (before, wider, needier))
    assert not lost(old, harmless)
    assert lost(old, breaking) == {"f needs (a)"}


def option_lines(choices, default):
    app = typer.Typer(add_completion=False)

    @app.command()
    def run(policy: Annotated[Literal[choices] | None, typer.Option()] = default): ...

    return set(options.describe("run", typer.main.get_command(app)))


def test_an_option_keeps_its_default_and_choices():
    before = option_lines(("a", "b"), "a")
    assert not lost(before, option_lines(("c", "a", "b"), "a"))
    assert lost(before, option_lines(("a", "c"), "a")) == {"run --policy b"}
    assert lost(before, option_lines(("a", "b"), "b")) == {"run --policy defaults to 'a'"}


@pytest.mark.parametrize(("header", "breaks"), [("a,b,c", 0), ("a,c,b", 1), ("b,a", 2), ("", 2)])
def test_new_columns_may_only_follow_the_released_ones(header, breaks):
    assert len(lost(commands.columns("x", "a,b"), commands.columns("x", header))) == breaks


def test_json_fields_count_and_ids_do_not():
    before = set(commands.fields({"rows": [{"margin": 1}], "weights": {"P1": 0.5}, "bad": ["P1"]}))
    same = {"rows": [{"margin": 1.5, "new": True}], "weights": {}, "bad": []}
    assert not lost(before, commands.fields(same))
    retyped = same | {"rows": [{"margin": "1"}]}
    assert lost(before, commands.fields(retyped)) == {".rows[].margin as number"}


@pytest.mark.parametrize(
    ("page", "breaks"),
    [
        ('# TYPE m gauge\nm{outcome="ok"} 7\nm{outcome="new"} 0\n# TYPE n gauge\nn 0\n', False),
        ('# TYPE n gauge\nn{outcome="ok"} 1\n', True),
        ('# TYPE m counter\nm_total{outcome="ok"} 1\n', True),
        ('# TYPE m gauge\nm{result="ok"} 1\n', True),
        ('# TYPE m gauge\nm{outcome="good"} 1\n', True),
    ],
)
def test_a_metric_keeps_its_name_type_labels_and_outcomes(page, breaks):
    before = services.metrics("run", '# TYPE m gauge\nm{outcome="ok"} 1\n')
    assert bool(lost(before, services.metrics("run", page))) == breaks
