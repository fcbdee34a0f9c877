"""The binary encoding of a snapshot: its readings as an array, in the order of the meters file."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from lavgrid.errors import Fault, InputError
from lavgrid.formats.binary_message import (
    CORRECTION,
    CORRECTIONS,
    DOUBLES,
    SINGLES,
    Section,
    join_message,
    split_message,
)
from lavgrid.formats.snapshots import json_codec
from lavgrid.measurement.meter import Meter, radians_per
from lavgrid.measurement.meter_order import MeterOrder
from lavgrid.measurement.snapshot import Packed, Snapshot
from lavgrid.numerics.arrays import Floats

MOST_ROUNDING_SIGMAS = 1e-3
"""A number that single precision would move by more is sent in double precision. An error of this
size adds less than a millionth to a reading's variance."""

_FIELD = "values"
_LAYOUTS = ([SINGLES], [SINGLES, CORRECTIONS], [DOUBLES])


class BinaryEncoder:
    """Encodes the snapshots of one meters file in the binary form.

    Args:
        meters: The meters, in the order of their file. Their sigmas decide the precision.
    Raises:
        InputError: A meter's `angle_unit` is unknown.
    """

    def __init__(self, meters: Iterable[Meter]) -> None:
        self.order = order = MeterOrder(meters)
        self._sigma = np.array([meter.sigma for meter in order.meters], float)
        phasors = [order.meters[place] for place in np.flatnonzero(order.is_phasor).tolist()]
        self._angle_rows = order.first_row[order.is_phasor] + 1
        self._radians = np.array([radians_per(meter.angle_unit) for meter in phasors], float)
        self._sigma_angle = np.array([meter.sigma_angle or np.inf for meter in phasors], float)
        self._sigma_of_row = np.repeat(self._sigma, 1 + order.is_phasor)

    def encode(self, snapshot: Snapshot) -> bytes:
        """Encode a snapshot, so that an estimator makes the same of it as of its JSON.

        A reading that is `invalid` is sent as no reading, so that its id takes no room. An id that
        no meter has is sent in `invalid`, so that the flags still list it as `unknown`.

        Args:
            snapshot: With its readings by id, or in the compact form of these meters.
        Raises:
            InputError: A reading has the wrong shape, or a compact snapshot is for other meters.
        """
        order = self.order
        numbers = order.numbers(snapshot)
        numbers = np.where(np.isfinite(numbers), numbers, np.nan)
        named = dict.fromkeys(sorted(snapshot.values.keys() - order.index.keys()))
        blank = []
        for name in snapshot.invalid:
            # An exact constraint with no reading counts as 0, and only `invalid` takes it out.
            if (place := order.index.get(name)) is None or self._sigma[place] == 0:
                named[name] = None
            else:
                blank.append(place)
        first = order.first_row[blank]
        numbers[first] = numbers[first + order.is_phasor[blank]] = np.nan
        empty = Packed(order.fingerprint, np.empty(0))
        head = replace(snapshot, values={}, packed=empty, invalid=tuple(named))
        return join_message(json_codec.encode_snapshot(head), self._sections(numbers))

    def _sections(self, numbers: Floats) -> list[Section]:
        singles = Section.of_array(_FIELD, SINGLES, numbers)
        places = np.flatnonzero(abs(singles.array() - numbers) > self._most_rounding(numbers))
        if not len(places):
            return [singles]
        if len(singles.data) + CORRECTION.itemsize * len(places) >= numbers.nbytes:
            return [Section.of_array(_FIELD, DOUBLES, numbers)]
        corrections = np.empty(len(places), CORRECTION)
        corrections["place"], corrections["value"] = places, numbers[places]
        return [singles, Section.of_array(_FIELD, CORRECTIONS, corrections)]

    def _most_rounding(self, numbers: Floats) -> Floats:
        """By row, in its own unit. An angle moves its phasor in proportion to the magnitude."""
        sigma, angles = self._sigma_of_row.copy(), self._angle_rows
        with np.errstate(all="ignore"):
            across = sigma[angles] / (abs(numbers[angles - 1]) * self._radians)
        # A phasor of no magnitude still has an angle, which gives the axes of its errors.
        sigma[angles] = np.fmin(np.fmin(across, self._sigma_angle), 1 / self._radians)
        return np.asarray(MOST_ROUNDING_SIGMAS * sigma)


def decode_binary(payload: bytes) -> Snapshot:
    """Decode a snapshot from the binary form.

    Args:
        payload: One binary message.
    Returns:
        The snapshot, not yet checked against any meters.
    Raises:
        InputError: The message is damaged, or its JSON or its sections are not a snapshot's.
    """
    head, sections = split_message(payload)
    snapshot = json_codec.decode_snapshot(head)
    if not sections:
        return snapshot
    if snapshot.packed is None or len(snapshot.packed.numbers):
        raise InputError(Fault("with sections, it must be [] in the JSON", _FIELD))
    for section in sections:
        if section.field != _FIELD:
            raise InputError(Fault(f"a snapshot has sections for {_FIELD} only", section.field))
    if (kinds := [section.kind for section in sections]) not in _LAYOUTS:
        found = " and ".join(kind.decode() for kind in kinds)
        cause = f"expected sections of the type f, of f and c, or of d; got {found:.40}"
        raise InputError(Fault(cause, _FIELD))
    with np.errstate(invalid="ignore"):  # A signalling NaN is a NaN like any other.
        numbers = sections[0].array().astype(float)
        for corrections in (section.array() for section in sections[1:]):
            if (last := corrections["place"].max(initial=0)) >= len(numbers) and len(corrections):
                cause = f"a correction is for place {last}, and there are {len(numbers)} numbers"
                raise InputError(Fault(cause, _FIELD))
            numbers[corrections["place"]] = corrections["value"]
        numbers[np.isnan(numbers)] = np.nan
    return replace(snapshot, packed=Packed(snapshot.packed.meter_order, numbers))
