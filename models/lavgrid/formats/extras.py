"""The import of optional packages that only some formats need."""

from importlib import import_module
from types import ModuleType

from lavgrid.errors import Fault, InputError
from lavgrid.wording import how_to_install


def require(module: str) -> ModuleType:
    """Import an optional module, or raise an InputError that says how to install it."""
    try:
        return import_module(module)
    except ImportError:
        cause = f"this format needs {module.split('.')[0]}: {how_to_install('formats')}"
        raise InputError(Fault(cause)) from None
