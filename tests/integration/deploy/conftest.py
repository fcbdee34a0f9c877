import os
import shutil
import sys
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def program():
    """Finds a program, or skips the test."""

    def find(name, package):
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        return shutil.which(name, path=path) or pytest.skip(f"needs {name}, from {package}")

    return find
