"""What commands give when they run: exit codes, CSV columns, JSON fields, and variables read."""

import csv
import json
import os
import re
import socket
import tempfile
from pathlib import Path
from unittest import mock

from support.surface.shell import CASES, MATRIX, METERS, SNAPSHOTS, call
from support.workers import clean_environment

GRID = ("ieee14", METERS)
FEW_METERS = """\
id,kind,bus,to_bus,sigma
V1,vm,1,,0.01
P1,p,1,,1
P12,p,1,2,1
P21,p,2,1,1
P15,p,1,5,1
P25,p,2,5,1
"""
"""They observe three buses, which keeps the studies quick."""


def lines():
    with tempfile.TemporaryDirectory() as name, socket.create_server(("127.0.0.1", 0)) as held:
        folder, taken = Path(name), f"127.0.0.1:{held.getsockname()[1]}"
        (folder / "broken.jsonl").write_text(SNAPSHOTS.read_text() + "{broken\n")
        (folder / "wrong.csv").write_text("id,kind,bus,sigma\nV,vm,99,0.01\n")
        (folder / "thin.csv").write_text("id,kind,bus,sigma\nV,vm,1,0.01\n")
        (folder / "few.csv").write_text(FEW_METERS)
        return [*_exit_codes(folder, taken), *_tables(folder), *_json(folder), *_variables(taken)]


def _feed(taken):
    """A feed that ends at once, because the port that it is to serve on is taken."""
    return ("feed", "file", SNAPSHOTS, "--print", "--broker", taken, "--http", taken)


def _few(folder):
    return ("ieee14", folder / "few.csv", "--model", "dc")


def _exit_codes(folder, taken):
    wrong, broken = folder / "wrong.csv", folder / "broken.jsonl"
    calls = {
        "--version": ("--version",),
        "with an unknown command": ("no-such-command",),
        "estimate with good files": ("estimate", *GRID, SNAPSHOTS),
        "estimate with a broken snapshot": ("estimate", *GRID, broken),
        "estimate with faulty meters": ("estimate", "ieee14", wrong, SNAPSHOTS),
        "estimate with a missing file": ("estimate", *GRID, folder / "absent.jsonl"),
        "estimate with an unknown choice": ("estimate", *GRID, SNAPSHOTS, "--policy", "?"),
        "check with good files": ("check", "ieee14", CASES / "ieee14-pmu" / "meters.csv"),
        "check with a warning": ("check", "ieee14", folder / "thin.csv"),
        "check with an error": ("check", "ieee14", wrong),
        "leverage with leverage points": ("leverage", *GRID),
        "leverage with an unknown branch": ("leverage", *GRID, "--open", "98-99"),
        "simulate with an unwritable file": ("simulate", "ieee14", "-o", folder / "no" / "file"),
        "run with faulty meters": ("run", "ieee14", wrong, "--broker", taken, "--http", taken),
        "feed file with a port that is taken": _feed(taken),
    }
    for name, arguments in calls.items():
        yield f"lavstream {name} exits with {call(*arguments).code}"


def _tables(folder):
    placed, advised = folder / "placed.csv", folder / "advised.csv"
    call("simulate", "ieee14", "--frames", 1, "--placement", "mixed", "--write-meters", placed)
    call("advise", *_few(folder), "--budget", 1, "--output", advised)
    yield from columns("estimate --csv", call("estimate", *GRID, SNAPSHOTS, "--csv").out)
    yield from columns("simulate --write-meters", placed.read_text())
    yield from columns("advise --output", advised.read_text())


def columns(name, text):
    header = next(csv.reader(text.splitlines()), ())
    return (f"lavstream {name} has the column {c} at {place}" for place, c in enumerate(header))


def _json(folder):
    states, report, few = folder / "states.jsonl", ("leverage", *GRID, "--json"), _few(folder)
    simulate = ("simulate", *GRID, "--frames", 1, "--open", "2-4")
    calls = {
        "estimate --flows": ("estimate", *GRID, folder / "broken.jsonl", "--flows"),
        "check --json": ("check", "ieee14", folder / "wrong.csv", "--json"),
        "leverage --json": (*report, "--open", "2-5"),
        "leverage --explain --json": (*report, "--explain", "Pi3"),
        "leverage --compare --json": ("leverage", "--matrix", MATRIX, "--compare", "--json"),
        "leverage --contingencies --json": ("leverage", *few, "--contingencies", "--json"),
        "advise --json": ("advise", *few, "--budget", 1, "--random", 1, "--json"),
        "study robustness --json": ("study", "robustness", *few, "--trials", 1, "--json"),
        "simulate": (*simulate, "--gross-share", 1, "--write-states", states),
        "simulate --compact": (*simulate, "--compact"),
    }
    outputs = {name: call(*arguments).out for name, arguments in calls.items()}
    outputs["simulate --write-states"] = states.read_text()
    for name, text in outputs.items():
        for line in text.splitlines():
            yield from (f"lavstream {name} writes {field}" for field in fields(json.loads(line)))


def fields(value, path=""):
    """Each field's place and JSON type.

    What depends on the results is left out: keys that are ids, and whether a list of ids is empty.
    """
    if isinstance(value, dict):
        for key in filter(re.compile(r"[a-z]\w*").fullmatch, value):
            yield f"{path}.{key}"
            yield from fields(value[key], f"{path}.{key}")
    elif isinstance(value, list):
        yield f"{path} as list"
        for item in value:
            yield from () if isinstance(item, str) else fields(item, f"{path}[]")
    elif value is not None:
        yield f"{path} as {'number' if type(value) in (int, float) else type(value).__name__}"


def _variables(taken):
    """Those that the program asks the environment for. Options' variables are listed with them."""
    kind = type(os.environ)
    with (
        mock.patch.dict(os.environ, clean_environment(), clear=True),
        mock.patch.object(kind, "__getitem__", autospec=True, side_effect=kind.__getitem__) as get,
    ):
        call(*_feed(taken))
        call(*_feed(taken), LAVSTREAM_KAFKA_PROTOCOL="SASL_SSL")
    asked = {each.args[1] for each in get.call_args_list}
    return (f"variable {name}" for name in asked if name.startswith("LAVSTREAM_"))
