"""Zip archives of XML, unpacked within a size limit before any library reads them."""

import io
import zipfile
from collections.abc import Mapping

from lavgrid.errors import Fault, InputError

MOST_MEMBERS = 10_000

_BOUNDED_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
"""Python unpacks members of other methods whole, whatever size they declare."""


def unpack(content: bytes, most_bytes: int) -> dict[str, bytes]:
    """The members by name. Raises InputError if together they are larger than `most_bytes`."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            listed = archive.infolist()
            if len(listed) > MOST_MEMBERS:
                raise ValueError(f"it has more than {MOST_MEMBERS:,} members")
            if sum(member.file_size for member in listed) > most_bytes:
                raise ValueError(f"it would grow beyond {most_bytes / 1e6:.0f} MB")
            return {member.filename: _read(archive, member) for member in listed}
    except Exception as error:  # Damage surfaces as any error of zipfile or zlib.
        raise InputError(Fault(f"the file cannot be unpacked: {str(error)[:100]}")) from None


def pack(members: Mapping[str, bytes]) -> io.BytesIO:
    """An archive without compression. Raises InputError if a member defines XML entities."""
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content in members.items():
            # Removing zero bytes finds the word in UTF-16 too.
            if b"<!DOCTYPE" in content.replace(b"\0", b""):
                raise InputError(Fault(f"{name!r:.60} has a DOCTYPE, which this format never has"))
            archive.writestr(zipfile.ZipInfo(name), content)
    packed.seek(0)
    return packed


def _read(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    if member.compress_type not in _BOUNDED_METHODS:
        raise ValueError("zip it again with the usual method, deflate")
    with archive.open(member) as stream:
        return stream.read(member.file_size)
