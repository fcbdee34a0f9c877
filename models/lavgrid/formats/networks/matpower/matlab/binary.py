"""The reader of real matrices in a level 5 MAT-file, as `save -v6` and `save -v7` write it.

SciPy's reader is not used: one wrong byte in a file can make it crash the process.
"""

import struct
import zlib
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from lavgrid.errors import Fault, InputError
from lavgrid.numerics.arrays import Floats

MOST_BYTES = 250_000_000
"""The limit on all variables, unpacked. A case of 82,000 buses has about 30 MB."""

_HEADER_BYTES = 128
_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_NUMBERS |= {13: "u8"}
_ARRAY, _COMPRESSED = 14, 15
_STRUCT, _NUMERIC_CLASSES, _OPAQUE = 2, range(6, 16), 17
_COMPLEX_FLAG = 0x800


class _Element(NamedTuple):
    type: int
    data: memoryview
    order: str

    def numbers(self) -> Floats:
        with np.errstate(invalid="ignore"):
            return np.frombuffer(self.data, self.order + _NUMBERS[self.type]).astype(float)


def read_matrices(content: bytes) -> dict[str, Floats | InputError]:
    """Read the variables, and structs' fields as "a.b". All but real matrices map to errors."""
    if content.startswith(b"MATLAB 7.3"):
        raise InputError(Fault("version 7.3 of MAT-files cannot be read: save it with -v7"))
    if (order := _BYTE_ORDERS.get(content[_HEADER_BYTES - 4 : _HEADER_BYTES])) is None:
        raise InputError(Fault("this is not a MAT-file as MATLAB's save -v7 writes it"))
    try:
        arrays = _unpacked(_elements(memoryview(content)[_HEADER_BYTES:], order))
        return dict(pair for array in arrays for pair in _matrices(array))
    except InputError:
        raise
    except (ValueError, LookupError, OverflowError, struct.error, zlib.error):
        raise InputError(Fault("the MAT-file is damaged or cut short")) from None


def _elements(data: memoryview, order: str) -> Iterator[_Element]:
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # The small format: tag and data fit in eight bytes.
            kind, size, start, at = kind & 0xFFFF, min(kind >> 16, 4), at + 4, at + 8
        else:
            start, at = at + 8, at + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > len(data):
            raise ValueError
        yield _Element(kind, data[start : start + size], order)


def _unpacked(elements: Iterator[_Element]) -> Iterator[_Element]:
    room = MOST_BYTES
    for element in elements:
        if element.type != _COMPRESSED:
            yield element
            continue
        unpacker = zlib.decompressobj()
        data = unpacker.decompress(element.data, room + 1)
        if (room := room - len(data)) < 0:
            raise InputError(Fault(f"the file would grow beyond {MOST_BYTES / 1e6:.0f} MB"))
        if not unpacker.eof:  # The checksum is tested only at the stream's end.
            raise ValueError
        yield from islice(_elements(memoryview(data), element.order), 1)


def _matrices(array: _Element, field: str = "") -> Iterator[tuple[str, Floats | InputError]]:
    if array.type != _ARRAY:
        raise ValueError
    if not len(array.data):
        yield field, np.empty((0, 0))
        return
    parts = _elements(array.data, array.order)
    flags, sizes, own = islice(parts, 3)
    bits, name = int(flags.numbers()[0]), field or _name(own.data)
    kind = bits & 0xFF
    shape = None if kind == _OPAQUE else tuple(map(int, sizes.numbers()[:3]))
    if shape and 0 in shape:
        yield name, np.empty((0, 0))
    elif shape == (1, 1) and kind == _STRUCT and not field:
        length, names = islice(parts, 2)
        step = int(length.numbers()[0])
        for start, member in zip(range(0, len(names.data), step), parts, strict=True):
            yield from _matrices(member, f"{name}.{_name(names.data[start : start + step])}")
    elif shape and len(shape) == 2 and kind in _NUMERIC_CLASSES and not bits & _COMPLEX_FLAG:
        [real] = parts
        yield name, real.numbers().reshape(shape, order="F")
    else:
        yield name, InputError(Fault("this is not a matrix of real numbers", name))


def _name(data: memoryview) -> str:
    return bytes(data[:64]).split(b"\0")[0].decode(errors="replace")
