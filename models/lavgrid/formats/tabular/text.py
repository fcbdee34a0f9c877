"""The reading of text files in any common encoding and with any line ends."""

import codecs
import io
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TypeAlias

from lavgrid.errors import Fault, InputError
from lavgrid.formats.account import remark
from lavgrid.formats.tabular.workbook import is_workbook, sheet_as_csv

FilePath: TypeAlias = str | PathLike[str]

_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook in the old format, or one with a password",
    b"\x1f\x8b": "compressed with gzip",
    b"MATLAB 5.0": "a binary MATLAB file",
    b"MATLAB 7.3": "a binary MATLAB file",
}
_SNIFFED_BYTES = 16
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")


@contextmanager
def faults_in(path: FilePath) -> Iterator[None]:
    """Name a file in the errors raised inside the `with` block.

    Args:
        path: The file's name.
    Raises:
        InputError: In place of an InputError or OSError from the block, with the file's name.
    """
    try:
        yield
    except InputError as error:
        raise error.at(str(path)) from None
    except OSError as error:
        raise InputError(Fault(error.strerror or str(error), file=str(path))) from None


def read_text(path: FilePath, is_wanted: Callable[[str], bool] = bool) -> str:
    """Read a file as text. Bytes that are not Unicode are read as Windows-1252, with a warning.

    Args:
        path: A text file, or an xlsx workbook.
        is_wanted: For a workbook, tells from a sheet's text whether it is the table to read.
    Returns:
        The text, with each line ended by a line feed. A workbook gives its first such sheet, or
        else its first, as CSV, with each row on the line of the same number.
    Raises:
        InputError: The file is binary or damaged.
        OSError: The file cannot be opened.
    """
    content = Path(path).read_bytes()
    if is_workbook(content):
        return sheet_as_csv(content, str(path), is_wanted)
    encoding, guessed = _encoding(content[:_SNIFFED_BYTES]), False
    try:
        text = content.decode(encoding)
    except UnicodeError:
        if encoding != "utf-8-sig":
            raise InputError(Fault(f"the file starts as {encoding} but is damaged")) from None
        guessed = True
        text = _ESCAPED_BYTE.sub(_windows_1252, content.decode(encoding, "surrogateescape"))
    if "\0" in text:
        raise InputError(Fault("the file is not text"))
    if guessed:
        remark(f"{str(path)!r} is not UTF-8, and is read as Windows-1252")
    # Control-Z ends a file that DOS tools have written.
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def stream_lines(stream: io.BufferedReader, longest: int) -> Iterator[tuple[int, bytes]]:
    """Read lines from a stream, each as soon as it arrives.

    Args:
        stream: The stream, which is left open.
        longest: A longer line is cut to one character more than this.
    Yields:
        The number and UTF-8 bytes of each line that is not blank. Bytes that are not UTF-8 pass
        unchanged, so that they spoil only their own line.
    Raises:
        InputError: The stream starts like a binary file.
    """
    encoding = _encoding(stream.peek(_SNIFFED_BYTES)[:_SNIFFED_BYTES])
    errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
    text = io.TextIOWrapper(stream, encoding, errors)
    try:
        read_line = partial(text.readline, longest + 1)
        for number, line in enumerate(iter(read_line, ""), start=1):
            rest = line
            while rest and not rest.endswith("\n") and len(rest) > longest:
                rest = read_line()
            if content := line.strip().strip("\x1a") if rest is line else line:
                yield number, content.encode(errors="surrogateescape")
    finally:
        if not stream.closed:
            text.detach()  # The stream is the caller's to close.


def _windows_1252(escaped: re.Match[str]) -> str:
    return escaped[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")


def _encoding(start: bytes) -> str:
    for mark, what in _NOT_TEXT.items():
        if start.startswith(mark):
            raise InputError(Fault(f"the file is {what}; save it as plain text"))
    for marks, encoding in _MARKS:
        if start.startswith(marks):
            return encoding
    # Without a byte order mark, UTF-16 shows in the zero byte that goes with each Latin letter.
    even, odd = start[::2], start[1::2]
    if len(odd) > 1 and all(even) and not any(odd):
        return "utf-16-le"
    if len(odd) > 1 and all(odd) and not any(even):
        return "utf-16-be"
    return "utf-8-sig"
