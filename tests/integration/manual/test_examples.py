"""The manual's examples run and print what it says, and its links lead somewhere."""

import re
import shlex
import shutil
import tomllib

import pytest

from lavstream.settings import make_settings
from support import reference
from support.paths import ROOT
from support.surface.shell import call

GENERATED = [reference.FOLDER / name for name in ("api.md", "commands.md")]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# These have tests of their own, which also check what their examples give.
TESTED_ELSEWHERE = {
    "binary.md",
    "check.md",
    "connect.md",
    "estimators.md",
    "methods.md",
    "paper.md",
    "simulate.md",
    "tutorial.md",
}
SOURCES = (".py", ".js", ".json", ".yml")
TUTORIAL = (ROOT / "docs/start/tutorial.md").read_text("utf-8")


def read(path):
    return path.read_text("utf-8")


def blocks(page, language):
    return re.findall(f"^```{language}\n(.*?)^```", read(page), re.S | re.M)


def calls(block):
    """The arguments of each `lavstream` line, up to any redirection."""
    lines = re.findall(r"^lavstream (.*)", block, re.M)
    return [shlex.split(line.partition(" > ")[0], comments=True) for line in lines]


def pages_with(language):
    chosen = [p for p in PAGES if p not in GENERATED and p.name not in TESTED_ELSEWHERE]
    return [pytest.param(page, id=page.name) for page in chosen if blocks(page, language)]


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    """The tutorial's files, with the day cut short."""
    folder = tmp_path_factory.mktemp("manual") / "first"
    assert call("example", folder).code == 0
    readings = folder / "readings.csv"
    readings.write_text("".join(readings.read_text().splitlines(keepends=True)[:5]))
    return folder


@pytest.fixture
def _in_a_clone(example, tmp_path, monkeypatch):
    shutil.copytree(example, tmp_path / "first")
    (tmp_path / "tests").symlink_to(ROOT / "tests")
    monkeypatch.chdir(tmp_path)


@pytest.mark.usefixtures("_in_a_clone")
@pytest.mark.parametrize("page", pages_with("sh"))
def test_the_commands_run(page):
    for block in (block for block in blocks(page, "sh") if not block.startswith("# Needs ")):
        for arguments in calls(block):
            if f"lavstream {shlex.join(arguments)}\n" not in TUTORIAL:
                run = call(*arguments)
                assert run.code == 0, (arguments, run.err)
                for shown in re.findall(
                    re.escape(block) + r"```\n\n```text\n(.*?)```", read(page), re.S
                ):
                    assert run.out == shown


@pytest.mark.usefixtures("_in_a_clone")
@pytest.mark.parametrize("page", pages_with("python"))
def test_the_python_prints_what_follows_it(page, capsys):
    names = {}
    for code, output in zip(blocks(page, "python"), blocks(page, "text"), strict=True):
        exec(code, names)
        assert capsys.readouterr().out == output


def test_even_commands_that_need_a_device_have_only_real_options():
    known = {
        tuple(name.split()[1:]): {f for p in command.params for f in (*p.opts, *p.secondary_opts)}
        for name, command in reference.commands().items()
    }
    for page in PAGES:
        for words in (words for block in blocks(page, "sh") for words in calls(block)):
            options = known.get(tuple(words[:2])) or known[tuple(words[:1])]
            assert {word for word in words if word.startswith("--")} <= options, (page, words)


def test_every_block_names_its_language():
    """Otherwise the tests above would pass it over."""
    for page in PAGES:
        assert all(re.findall(r"^```(\w*)", read(page), re.M)[::2]), page


def test_the_settings_file_is_accepted():
    [text] = blocks(reference.FOLDER / "settings.md", "toml")
    assert make_settings(tomllib.loads(text)).grids["south"].policy == "reweight"


def test_the_readmes_comparison_has_the_studys_figures():
    """Its columns are the study's third, fourth and sixth."""
    study = read(ROOT / "docs/benchmarks/robustness.md")
    expected = []
    for method in ("**The default**", "Without lookback", "[`wls`]", "Plain LAV"):
        cells = re.search(f"^\\| {re.escape(method)}.*", study, re.M)[0].split("|")[2:]
        expected.append(tuple(cells[column].split()[0] for column in (2, 3, 5)))
    assert re.findall(r"\| (\S+)% " * 3, read(ROOT / "README.md")) == expected


def test_the_reference_is_current():
    stale = [n for n, text in reference.pages().items() if text != read(reference.FOLDER / n)]
    assert stale == [], "run `make reference`"


def test_links_lead_to_files():
    """`make docs` checks the manual's anchors too."""
    for page in PAGES:
        links = re.findall(r"\]\((?!https?:|#)([^)#]+)", read(page))
        assert [link for link in links if not (page.parent / link).exists()] == [], page


def test_the_code_names_only_pages_that_exist():
    folders = ("benchmarks", "deploy", "models", "pipeline")
    files = [f for name in folders for f in (ROOT / name).rglob("*") if f.suffix in SOURCES]
    named = {page for file in files for page in re.findall(r"docs/[\w/-]+\.md", read(file))}
    assert named
    assert [page for page in named if not (ROOT / page).exists()] == []
