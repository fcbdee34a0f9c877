"""The equipment at a network's buses, under the ids that its file gives it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from lavgrid.numerics.arrays import Complexes, Indices, Mask


@dataclass(frozen=True, eq=False)
class Equipment:
    """The devices of a network, in or out of service. Each array has shape (devices,).

    A device is a load, generator, shunt or anything else with one terminal. The table is empty for
    a format that does not name them, and else accounts for all that the buses inject or draw.

    Attributes:
        ids: Each device's id, or "" for what the file gives only as a sum at a bus.
        bus: The index of its bus.
        injects: Whether it can inject or draw a power that the voltage does not determine.
        generates: Whether it is one of the network's generators.
        power: The P + jQ that the file has it inject, in pu.
        shunt: Its admittance to ground, in pu.
        busbars: By id, the index of each busbar section's bus.
        merged_switches: The ids of the switches that the reader made part of a bus.
        terminals: By the id that CGMES gives a terminal, its equipment's id and its side.
    """

    ids: tuple[str, ...] = ()
    bus: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    injects: Mask = field(default_factory=lambda: np.zeros(0, bool))
    generates: Mask = field(default_factory=lambda: np.zeros(0, bool))
    power: Complexes = field(default_factory=lambda: np.zeros(0, complex))
    shunt: Complexes = field(default_factory=lambda: np.zeros(0, complex))
    busbars: Mapping[str, int] = field(default_factory=dict)
    merged_switches: tuple[str, ...] = ()
    terminals: Mapping[str, tuple[str, int]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def index(self) -> dict[str, int]:
        """Each named device's position, by id."""
        return {name: device for device, name in enumerate(self.ids) if name}
