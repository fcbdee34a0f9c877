"""The import of optional packages that only some formats need."""

from importlib import import_module
from types import ModuleType

from lavgrid.errors import Fault, InputError


def require(module: str) -> ModuleType:
    """Import an optional module, or raise an InputError that says how to install it."""
    try:
        return import_module(module)
    except ImportError:
        cause = f"this format needs {module.split('.')[0]}: pip install 'lavstream[formats]'"
        raise InputError(Fault(cause)) from None
