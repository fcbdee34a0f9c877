"""Loads a grid for a worker: its estimator, and a digest that identifies its model."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, fields, is_dataclass
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path

import numpy as np

import lavgrid
from lavgrid import Estimator
from lavstream.estimation import estimator_recipe
from lavstream.settings import GridSettings

NUMERICAL_PACKAGES = ("highspy", "numpy", "qdldl", "scipy")

AFTER_THE_PLAN = ("refine", "lookback", "max_sd")
"""These options do not change a leverage plan, so stored plans outlast a change to them."""


@dataclass(frozen=True)
class LoadedGrid:
    """A grid that a worker serves, as its files were when they were read."""

    name: str
    settings: GridSettings
    estimator: Estimator
    recipe: partial[Estimator]
    """Makes an equal estimator. Unlike the estimator, it can be sent to another process."""
    digest: str
    """A hash of the network, meters, options and code. Equal digests give equal plans."""


def load_grid(name: str, settings: GridSettings) -> LoadedGrid:
    """Read a grid's files, and prepare its estimator for the first snapshot.

    Args:
        name: The grid's name in messages.
        settings: Its files and options.
    Raises:
        InputError: A file or an option cannot be used.
    """
    recipe = estimator_recipe(settings)
    network, meters = recipe.args
    # Hash what was read, and not the files, which may have changed again since.
    digest = hashlib.sha256(_code_digest())
    options = {key: value for key, value in recipe.keywords.items() if key not in AFTER_THE_PLAN}
    for part in (*_content(network), repr((tuple(meters), options)).encode()):
        digest.update(hashlib.sha256(part).digest())
    estimator = recipe()
    estimator.warm()
    return LoadedGrid(name, settings, estimator, recipe, digest.hexdigest())


def _content(value: object) -> Iterator[bytes]:
    if is_dataclass(value):
        for field in fields(value):
            yield from _content(getattr(value, field.name))
    else:
        yield repr(value.tolist() if isinstance(value, np.ndarray) else value).encode()


@cache
def _code_digest() -> bytes:
    """A digest of the library's source, since an install from git keeps its version number."""
    digest = hashlib.sha256(repr([version(name) for name in NUMERICAL_PACKAGES]).encode())
    for path in sorted(Path(lavgrid.__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()
