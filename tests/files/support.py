import importlib.util

from tests.support import missing


def write_workbook(path, sheets):
    """`sheets` holds each one's rows by its name."""
    if not importlib.util.find_spec("python_calamine"):
        missing("Install the `workbooks` extra.")
    from openpyxl import Workbook

    book = Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path
