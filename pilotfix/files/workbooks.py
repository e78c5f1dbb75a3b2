"""The sheets of Excel and OpenDocument workbooks, as tab-separated text for the table reader."""

import csv
import io
import re
import zipfile
import zlib
from collections.abc import Sequence
from datetime import date, time
from functools import lru_cache
from pathlib import Path

from pilotfix.core.errors import PilotfixError, suggest

MAX_WORKBOOK_CELLS = 20_000_000  # in the rectangle that holds a sheet's values

_MAX_UNPACKED_BYTES = 2**30
_MAGICS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # zip, and Excel's older container
_NAME = re.compile(r"(.*?\.(?:xls[xmb]?|ods))(#.+)?", re.IGNORECASE)
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]{1,3})(\d{1,9})"[^>]*(?<!/)>')


def is_workbook(path: Path) -> bool:
    """By name and content, for many instruments save plain text as .xls."""
    if not _NAME.fullmatch(path.name):
        return False
    try:
        with path.open("rb") as file:
            return file.read(4) in _MAGICS
    except OSError:  # it names a sheet, or reading it will say what is wrong
        return True


def split_sheet(path: Path) -> tuple[Path, str]:
    """The file on the disk, and the `#Sheet` that follows a workbook's name, if any."""
    parts = _NAME.fullmatch(path.name)
    if parts is None or path.is_file():
        return path, ""
    return (path.with_name(parts[1]), parts[2] or "")


def read_sheets(path: Path) -> dict[str, str]:
    """The sheets that are not empty, by name, with one line for each row.

    `book.xlsx#Name` gives that sheet alone.
    """
    file, sheet = split_sheet(path)
    try:
        sheets = _sheets(file.resolve(), file.stat().st_mtime_ns)
    except OSError as error:
        raise PilotfixError(
            file, f"{error.strerror or error}.", "Check the workbook's path."
        ) from None
    except PilotfixError as error:
        raise PilotfixError(file, error.cause, error.cure) from None
    if not sheets:
        raise PilotfixError(file, "every sheet is empty.", "Check the export.")
    if not (wanted := sheet.removeprefix("#")):
        return sheets
    if wanted not in sheets:
        raise PilotfixError(file, f"no sheet {wanted!r} holds anything.", suggest(wanted, sheets))
    return {wanted: sheets[wanted]}


@lru_cache(maxsize=1)  # a table is read more than once
def _sheets(file: Path, modified_ns: int) -> dict[str, str]:
    try:
        from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum
    except ImportError:
        cure = "Run: pip install 'pilotfix[workbooks]'. Or save the sheet as CSV."
        raise PilotfixError(file, "workbooks need python-calamine.", cure) from None
    try:
        _refuse_huge(file)
        # From a file object the format is told by the content, which people's suffixes miss.
        with file.open("rb") as stream, CalamineWorkbook.from_filelike(stream) as book:
            rows = {
                sheet.name: book.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)
                for sheet in book.sheets_metadata
                if sheet.typ == SheetTypeEnum.WorkSheet
            }
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError):
        cause = "this is not a whole workbook, or it has a password."
        raise PilotfixError(file, cause, "Save it again without one, or as CSV.") from None
    texts = {name: _text(sheet) for name, sheet in rows.items()}
    return {name: text for name, text in texts.items() if text.strip()}


def _refuse_huge(file: Path) -> None:
    """The parser holds a sheet's whole rectangle, so one stray cell can take all memory."""
    if not zipfile.is_zipfile(file):
        return
    with zipfile.ZipFile(file) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > _MAX_UNPACKED_BYTES:
            raise PilotfixError(file, "this unpacks to more than 1 GiB.", "Save it as CSV.")
        for name in (name for name in archive.namelist() if "worksheets/" in name):
            rows, letters = 0, {b"A"}
            for cell in _FILLED_CELL.finditer(archive.read(name)):
                letters.add(cell[1])
                rows = max(rows, int(cell[2]))
            last = max(letters, key=lambda each: (len(each), each))
            columns = sum((letter - 64) * 26**place for place, letter in enumerate(last[::-1]))
            if rows * columns > MAX_WORKBOOK_CELLS:
                raise PilotfixError(
                    file,
                    f"a sheet reaches to column {last.decode()} and row {rows}, "
                    f"which is over {MAX_WORKBOOK_CELLS:,} cells.",
                    "Clear what lies outside the table, or save it as CSV.",
                )


def _text(rows: Sequence[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(map(_cell, row) for row in rows)
    return text.getvalue()


def _cell(value: object) -> str:
    if isinstance(value, float):  # every number is one, also a node called 1
        return repr(value).removesuffix(".0")
    return value.isoformat() if isinstance(value, date | time) else " ".join(str(value).split())
