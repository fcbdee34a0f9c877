"""With CI=true a skipped test fails the run."""

import os
import shutil
import subprocess
import sys

import pytest

from support.paths import ROOT

SKIPS = """
import pytest

@pytest.mark.skip("by mark")
def test_marked(): ...

def test_called(): pytest.skip("by call")
"""


@pytest.mark.parametrize(("ci", "summary"), [("true", "1 failed, 2 errors"), ("", "3 skipped")])
def test_skips(tmp_path, ci, summary):
    shutil.copy(ROOT / "tests/conftest.py", tmp_path)
    (tmp_path / "test_skips.py").write_text(SKIPS)
    (tmp_path / "test_module.py").write_text("import pytest\npytest.importorskip('no_such')\n")
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "--continue-on-collection-errors"],
        cwd=tmp_path,
        env=os.environ | {"CI": ci, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"},
        capture_output=True,
        text=True,
    )
    assert (run.returncode, summary in run.stdout) == (1 if ci else 0, True), run.stdout
