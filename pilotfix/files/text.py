"""Opening text files as people save them, whatever the editor or spreadsheet."""

import codecs
import io
from pathlib import Path
from typing import TextIO

from pilotfix.core.errors import PilotfixError
from pilotfix.files.workbooks import is_workbook, read_sheets

# Stands for each byte that is not UTF-8. A code page cannot be told from the bytes, so such a
# byte is harmless in a title or a comment and refused in a value.
UNREADABLE = "\ufffd"
UNREADABLE_CURE = "Save the file as UTF-8."

_MARKS = {  # UTF-32 first, because its little-endian mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive, or a workbook under another name",
    b"\xd0\xcf\x11\xe0": "an Excel or Word file",
    b"\x1f\x8b": "a gzip archive",
    b"{\\rtf": "rich text",
}


def open_text(path: Path, kind: str) -> TextIO:
    """The file, decoded, with every line ending as \\n. `kind` ("CSV") is for messages.

    In place of CSV a workbook will do, and gives its first sheet.
    """
    if kind == "CSV" and is_workbook(path):
        return io.StringIO(next(iter(read_sheets(path).values())))
    if path.is_dir():
        inside = sorted(path.glob(f"*.{kind.lower()}"))
        cure = f"Did you mean {inside[0]}?" if len(inside) == 1 else f"Name the {kind} file itself."
        raise PilotfixError(path, "this is a folder.", cure)
    try:
        with path.open("rb") as file:
            start = file.read(256)
    except OSError as error:
        raise PilotfixError(
            path, f"{error.strerror}.", f"Check the {kind} file's path and permissions."
        ) from None
    for magic, what in _NOT_TEXT.items():
        if start.startswith(magic):
            raise PilotfixError(path, f"this is {what}.", f"Save or unpack it as plain {kind}.")
    encoding = _encoding(start)
    if "\0" in start.decode(encoding, "ignore"):
        raise PilotfixError(path, "this is not a text file.", f"Give a {kind} file.")
    return path.open(encoding=encoding, errors="replace")


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside nearly every character.
    for zeros, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros):
            return encoding
    return "utf-8-sig"


def quoted(text: object) -> str:
    """A user's text for a message: in quotes, short, and with no control characters."""
    shown = str(text)
    return repr(shown if len(shown) <= 60 else shown[:57] + "...")
