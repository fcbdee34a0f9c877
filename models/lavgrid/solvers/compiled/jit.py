"""How the loops are compiled."""

import inspect
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import types
from numba.extending import overload_method, register_jitable

from lavgrid.measurement import ac, base
from lavgrid.numerics import gain
from lavgrid.numerics.arrays import digest
from lavgrid.solvers import lav

_F = TypeVar("_F", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
"""No loop allocates, so none has to count references. That halves the time to compile."""

IN_ORDER = {"contract"}
REORDERED = {"contract", "reassoc", "arcp", "nsz"}
"""Liberties with floating point. The second allows SIMD, which pays in long loops and costs in
short ones. Under both, a NaN still fails every comparison."""


def methods(of: type, loops: type, liberties: set[str], unchecked: tuple[str, ...] = ()) -> None:
    """Make the functions in `loops` the methods of a named tuple in compiled code.

    The `unchecked` may assume finite numbers, which lets a search for a maximum use SIMD.
    """
    for name, loop in vars(loops).items():
        if inspect.isfunction(loop) and not name.startswith("_"):
            options = {**_OPTIONS, "fastmath": name in unchecked or liberties}
            register = cast(Any, overload_method)(
                types.BaseNamedTuple, name, jit_options=options, strict=False
            )
            register(_only_for(of, loop))


def function(plain: Callable[..., Any]) -> None:
    """Let compiled code call this function."""
    register_jitable(**_OPTIONS, fastmath=False)(plain)


def entry(plain: _F) -> _F:
    """Compiled on first use, free of the GIL, and kept on disk if there is a place to write."""
    options = {**_OPTIONS, "nogil": True, "fastmath": IN_ORDER}
    # numba watches only an entry's own file, and names what it keeps after the function.
    plain.__qualname__ += f"_{sources(Path(inspect.getfile(plain)).parent)}"
    try:
        return cast(_F, numba.njit(cache=True, **options)(plain))
    except RuntimeError:  # numba's word for having no folder that it can write
        return cast(_F, numba.njit(**options)(plain))


@cache
def sources(folder: Path) -> str:
    """A fingerprint of all that the entries in a folder can have compiled into them."""
    shared = Path(__file__).parent
    own = [] if folder == shared else sorted(folder.parent.rglob("*.py"))
    constants = (Path(inspect.getfile(module)) for module in (lav, ac, base, gain))
    files = [*sorted(shared.glob("*.py")), *own, *constants]
    return digest(*(file.read_text("utf-8") for file in files))


def _only_for(of: type, loop: Callable[..., Any]) -> Callable[..., Any]:
    def choose(*arguments: Any) -> Callable[..., Any] | None:
        return loop if issubclass(arguments[0].instance_class, of) else None

    choose.__signature__ = inspect.signature(loop)  # type: ignore[attr-defined]
    return choose
