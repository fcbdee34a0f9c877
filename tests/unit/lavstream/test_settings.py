import socket
import subprocess
import sys
from typing import get_args

import pytest

from lavgrid import InputError, options
from lavstream.settings import GridSettings, override, read_settings
from support.pmu_case import ARGUMENTS
from support.workers import clean_environment

GRID = '[grids.north]\nnetwork = "ieee14"\nmeters = "m.csv"\n'


def read(folder, text, encoding="utf-8"):
    path = folder / "worker.toml"
    path.write_text(text, encoding)
    return read_settings(path)


def test_options_offer_what_the_library_has():
    assert get_args(GridSettings.__annotations__["model"]) == get_args(options.ModelName)
    assert get_args(GridSettings.__annotations__["policy"]) == get_args(options.PolicyName)
    assert get_args(GridSettings.__annotations__["solver"]) == get_args(options.SolverName)
    assert get_args(GridSettings.__annotations__["zero_injection"]) == get_args(
        options.ZeroInjectionRule
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_are_found_from_the_folder_of_the_settings(tmp_path, encoding):
    settings = read(tmp_path, GRID + '[grids.east]\nnetwork = "e.m"\nmeters = "m.csv"', encoding)
    assert settings.grids["east"].cache_dir == ""
    cached = read(tmp_path, GRID + 'cache_dir = "plans"', encoding)
    assert cached.grids["north"].cache_dir == str(tmp_path / "plans")
    assert settings.grids["north"].network == "ieee14"
    assert settings.grids["east"].network == str(tmp_path / "e.m")
    assert settings.grids["east"].meters == str(tmp_path / "m.csv")
    assert settings.consumer_group == "lavstream.east+north"


def test_only_what_is_given_overrides(tmp_path):
    settings = read(tmp_path, f'prefix = "a"\nhttp = "[::1]:80"\n{GRID}model = "dc"')
    settings = override(settings, prefix="b", http=None, policy="keep", model=None)
    assert (settings.cluster.topics.flags, settings.http_address) == ("b.flags", ("::1", 80))
    assert (settings.grids["north"].policy, settings.grids["north"].model) == ("keep", "dc")


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("", "grids"),
        (GRID.replace("m.csv", ""), "field grids.north.meters"),
        ("broker = ", "not TOML"),
        (f'brokers = "a:1"\n{GRID}', "unknown field `brokers`"),
        (f'broker = "kafka"\n{GRID}', "field broker: 'kafka' is not HOST:PORT"),
        (f'http = "a:70000"\n{GRID}', "field http"),
        (f'prefix = "a b"\n{GRID}', "field prefix"),
        (f"drain_seconds = nan\n{GRID}", "field drain_seconds"),
        (f'{GRID}policy = "ignore"', "field grids.north.policy"),
        ('[grids.north]\nnetwork = "n.m"', "field grids.north: object missing required field"),
    ],
)
def test_a_fault_names_the_file_and_the_field(tmp_path, text, told):
    with pytest.raises(InputError, match=r"worker\.toml") as error:
        read(tmp_path, text)
    assert told in str(error.value)


def run(*arguments):
    command = [sys.executable, "-m", "lavstream", "run", *arguments]
    done = subprocess.run(
        command, capture_output=True, text=True, env=clean_environment(), timeout=90
    )
    assert len(done.stderr.splitlines()) == 1, done.stderr
    return done.returncode, done.stderr


def test_a_wrong_call_is_told_in_one_line_without_escapes():
    code, told = run("--config", "no\x1b[2J\nsuch.toml")
    assert code == 2
    assert r"no\x1b[2J\nsuch.toml" in told


def test_a_port_in_use_fails_the_run():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        code, told = run(*ARGUMENTS, "--http", address, "--broker", address)
    assert code == 1
    assert f"cannot serve HTTP on {address}" in told


def test_names_and_choices_in_any_letter_case(tmp_path):
    path = tmp_path / "settings.toml"
    path.write_text('[Grids.North]\nNetwork = "ieee14"\nMETERS = "M.csv"\npolicy = "Keep"\n')
    grid = read_settings(path).grids["North"]
    assert (grid.policy, grid.meters) == ("keep", str(tmp_path / "M.csv"))
