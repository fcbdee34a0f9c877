import io
import random
import zlib
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pypower.api import case9, case30
from scipy.io import loadmat, savemat

from lavgrid import read_network
from lavgrid.formats.networks.matpower.matfile import parse_matfile
from lavgrid.formats.networks.matpower.matlab import binary
from support.pypower_cases import network_of
from support.saved_files import count_refused, damaged, faults_of

MATPOWER = Path(distribution("matpower").locate_file("matpower"))


def saved(variables, **options):
    content = io.BytesIO()
    savemat(content, variables, **options)
    return content.getvalue()


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("wrap", [lambda case: {"grid": case}, dict], ids=["struct", "tables"])
def test_a_saved_case_equals_its_source(tmp_path, wrap, compressed):
    extras = {"bus_name": np.array(["a", "b"], object), "notes": {"by": "x"}, "z": 1j, "none": []}
    path = tmp_path / "CASE.MAT"
    path.write_bytes(saved(wrap(case30() | extras), do_compression=compressed))
    assert read_network(path).fingerprint == network_of(case30()).fingerprint


def test_files_that_matlab_wrote_read_as_in_scipy():
    paths = sorted((MATPOWER / "lib" / "t").glob("soln9*.mat"))
    assert len(paths) > 5
    for path in paths:
        ours = binary.read_matrices(path.read_bytes())
        theirs = {name: value for name, value in loadmat(path).items() if name[0] != "_"}
        assert ours.keys() == theirs.keys()
        for name, value in theirs.items():
            assert_array_equal(ours[name], value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (saved({"a": case9(), "b": case9()}), "several cases (a.bus, b.bus)"),
        (saved({"a": 1}), "no table named bus"),
        (saved({"mpc": case9() | {"branch": case9()["branch"] * 1j}}), "mpc.branch: this is not"),
        (saved({"mpc": case9() | {"bus": case9()["bus"][:-1]}}), "mpc.branch(8, T_BUS): there"),
        (saved({"mpc": case9()})[:900], "cut short"),
        (b"MATLAB 7.3 MAT-file", "save it with -v7"),
    ],
    ids=lambda _: "",
)
def test_a_fault_names_its_cause(content, message):
    assert message in "\n".join(map(str, faults_of(parse_matfile, content)))


def test_a_small_file_cannot_grow_without_bound(monkeypatch):
    monkeypatch.setattr(binary, "MOST_BYTES", 1_000_000)
    bomb = zlib.compress(bytes(2_000_000))
    content = saved({})[:128] + np.array([15, len(bomb)], "<u4").tobytes() + bomb
    assert "beyond 1 MB" in faults_of(parse_matfile, content)[0].cause


@pytest.mark.filterwarnings("error")
def test_damage_raises_nothing_but_input_errors():
    content, rng = saved({"mpc": case9()}), random.Random(0)
    places = (rng.randrange(128, 600) for _ in range(800))
    flipped = [content[:at] + rng.randbytes(1) + content[at + 1 :] for at in places]
    packed = saved({"mpc": case9()}, do_compression=True)
    copies = [*flipped, *damaged(content, 200, seed=1), *damaged(packed, 200, seed=1)]
    assert 500 < count_refused(parse_matfile, copies) < len(copies)
