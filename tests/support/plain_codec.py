"""The binary form as docs/reference/binary.md gives it, with the standard library alone."""

import json
import math
import struct
import zlib


def section(kind, name, data):
    return struct.pack("<cBI", kind, len(name), len(data)) + name.encode() + data


def numbers(kind, name, values):
    listed = [math.nan if value is None else value for value in values]
    return section(kind, name, struct.pack(f"<{len(listed)}{kind.decode()}", *listed))


def sealed(body):
    return body + struct.pack("<I", zlib.crc32(body))


def write(document, *sections, version=1):
    text = json.dumps(document).encode()
    rest = text + b"".join(sections)
    return sealed(b"\x89LAV" + struct.pack("<HII", version, len(rest) + 18, len(text)) + rest)


def read(message):
    magic, version, length, json_length = struct.unpack_from("<4sHII", message)
    assert (magic, version, length) == (b"\x89LAV", 1, len(message))
    assert sealed(message[:-4]) == message
    at = 14 + json_length
    document = json.loads(message[14:at])
    while at < length - 4:
        kind, name_size, size = struct.unpack_from("<cBI", message, at)
        start = at + 6 + name_size
        *outer, name = message[at + 6 : start].decode("ascii").split(".")
        data, at, place = message[start : start + size], start + size, document
        for step in outer:
            place = place[step]
        if kind == b"z":
            place[name] = json.loads(zlib.decompress(data))
        elif kind == b"c":
            for index, value in struct.iter_unpack("<Id", data):
                place[name][index] = value
        else:
            unpacked = struct.iter_unpack({b"f": "<f", b"d": "<d"}[kind], data)
            place[name] = [value if math.isfinite(value) else None for (value,) in unpacked]
    return document
