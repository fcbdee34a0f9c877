import sys

import pytest

from lavgrid.solvers.interior import portable, solver


@pytest.fixture(params=["numba", "numpy"])
def loops(request, monkeypatch):
    """Runs a test with the compiled loops, and again as if numba were not installed."""
    if request.param == "numpy":
        with monkeypatch.context() as patch:
            patch.setitem(sys.modules, "numba", None)
            assert solver.loops() is portable
        monkeypatch.setattr(solver, "loops", lambda: portable)
    else:
        assert solver.loops() is not portable
