"""Every command's help has an example that the command would accept."""

import re
import shlex

import pytest
import typer

from lavstream.cli import _application
from support.commands import run_command

ROOT = typer.main.get_command(_application(None))


def paths(command, words=()):
    yield words
    for word, inner in getattr(command, "commands", {}).items():
        yield from paths(inner, (*words, word))


def parse(words):
    command = ROOT
    while hasattr(command, "commands"):
        command, words = command.commands[words[0]], words[1:]
    command.make_context("lavstream", words)


@pytest.mark.parametrize("words", list(paths(ROOT)), ids=" ".join)
def test_the_help_has_an_example_that_parses(capsys, words):
    text = run_command(capsys, *words, "--help").out
    examples = re.findall(r"^ *(?:Example: )?lavstream (.*)$", text, re.MULTILINE)
    assert any(example.split()[: len(words)] == list(words) for example in examples)
    for example in examples:
        parse(shlex.split(example))


def test_a_wrong_example_would_not_parse():
    with pytest.raises(Exception, match="No such option"):
        parse(["demo", "--forever"])
