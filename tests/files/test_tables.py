import codecs
import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pilotfix.core.errors import PilotfixError
from pilotfix.files.tables import table as tables
from pilotfix.files.tables.table import Table, write_table

CLEAN = "time_s,node,azimuth_deg\n1700000000.123456789,an0,-1200.5\n2,Süd,\n"
EXPECTED = [(1700000000123456789000, "an0", -1200.5), (2 * 10**12, "Süd", None)]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER = "time_s,node,azimuth_deg"


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "log.csv"

    def open_(content, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return Table(path, ["time_s", "node"], ["azimuth_deg"], **options)

    return open_


def by_row(table):
    return [
        (row.fixed("time_s", 12), row.text("node"), row.optional_number("azimuth_deg"))
        for row in table
    ]


def by_column(table):
    columns = table.read_columns(["time_s", "azimuth_deg"], ["node"])
    table.require_finite(columns, "time_s")
    azimuths = [None if math.isnan(value) else value for value in columns["azimuth_deg"]]
    return list(zip(columns["node"], azimuths, strict=True))


FORMS = {
    "clean": CLEAN,
    "utf-8 mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian with no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "Excel's Unicode text": GERMAN.replace(";", "\t").replace("\n", "\r\n").encode("utf-16"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "quoted decimal commas": f'{HEADER}\n"1700000000,123456789",an0,"-1200,5"\n2,Süd,\n',
    "thousands": CLEAN.replace("-1200.5", '"-1,200.5"'),
    "German thousands": GERMAN.replace("-1200,5", "-1.200,5"),
    "French thousands": GERMAN.replace("-1200,5", "-1\u202f200,5"),
    "title rows": "sep=;\nRoof; day 2, time_s in UTC\n\n" + GERMAN,
    "title in a code page": "Température\n".encode("cp1252") + CLEAN.encode(),
    "blank rows and comments": CLEAN.replace("\n", "\n\n,,\n  \n# a remark\n"),
    "header in words": CLEAN.replace(HEADER, " Time [s] ,NODE, Azimuth (°)"),
    "row of units": CLEAN.replace(HEADER, f"{HEADER}\n[s],,deg"),
    "two files joined": CLEAN.replace("2,Süd", f"\ufeff{HEADER}\n2,Süd"),
    "spaces and quotes": CLEAN.replace(",an0,", ' , "an0",  '),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "omitted last cell": CLEAN.replace("Süd,", "Süd"),
    "typeset minus and exponent": CLEAN.replace("-1200.5", "−1.2005E+03"),
    "decomposed accent": CLEAN.replace("ü", "u\u0308"),
    "not available": CLEAN.replace("Süd,", "Süd,#N/A"),
    "NumPy's savetxt": "# " + CLEAN.replace("Süd,", "Süd,nan").replace(",", " "),
    "pandas' index": f",{HEADER}\n0,1700000000.123456789,an0,-1200.5\n1,2.0,Süd,\n",
    "a note over two lines": CLEAN.replace("deg", "deg,note").replace(".5", '.5,"a,\nb"'),
}


@pytest.mark.parametrize("form", FORMS)
def test_everyday_forms_read_as_the_clean_file(opened, form):
    assert by_row(opened(FORMS[form])) == EXPECTED
    assert by_column(opened(FORMS[form])) == [row[1:] for row in EXPECTED]


REFUSALS = {
    "the file is empty": "\n \n",
    "a workbook": b"PK\x03\x04rest",
    "not a text file": bytes(range(256)),
    "line 1: there is no column time_s. If 'Time' holds it": CLEAN.replace("time_s", "Time"),
    "no column time_s. Begin with a header": CLEAN.partition("\n")[2],
    "two columns are called node": CLEAN.replace("deg", "deg,Node"),
    "line 3: node is 'S.d': not UTF-8": CLEAN.encode("cp1252"),
    "line 2: azimuth_deg is 'west', which is not a number": CLEAN.replace("-1200.5", "west"),
    "line 3: time_s has no usable value": CLEAN.replace("2,Süd", ",Süd"),
    "line 2: this row has 5 cells, but the header has 3": CLEAN.replace(".", ","),
    "line 2: azimuth_deg is '1,200', where a mark": f'{HEADER}\n1,an0,"1,200"\n',
    "line 3: time_s is '2.000', where a mark": GERMAN.replace("2;Süd", "2.000;Süd"),
    "line 2: time_s is 'ms'": CLEAN.replace(HEADER, f"{HEADER}\nms,,deg"),
    "line 2: a quote is not closed": CLEAN.replace("an0", '"an0'),
    "line 4: the file ends within this row": CLEAN + "3,an",
    "line 2: node is longer than 256": CLEAN.replace("an0", "n" * 257),
    "a line is longer than": CLEAN + "1," * 2**20,
    "more than 4096 columns": CLEAN.replace("deg", "deg" + ",x" * 4096),
}


@pytest.mark.parametrize("message", REFUSALS)
@pytest.mark.parametrize("read", [by_row, by_column])
def test_what_is_wrong_or_ambiguous_is_named(opened, read, message):
    with pytest.raises(PilotfixError, match=message):
        read(opened(REFUSALS[message]))


@pytest.mark.parametrize("typed", ["3,500,000,000", "3.500.000.000", "3'500'000'000"])
def test_a_repeated_mark_can_only_part_thousands(opened, typed):
    assert by_row(opened(f'{HEADER}\n1,an0,"{typed}"\n'))[0][2] == 3.5e9


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(PilotfixError, match=r"gone\.csv: No such file"):
        Table(tmp_path / "gone.csv")


def test_a_killed_writers_half_row_can_be_left_out(opened):
    table = opened(CLEAN + "3,an", may_be_cut=True)
    assert by_row(table) == EXPECTED
    assert table.cut_line == 4


@pytest.mark.parametrize("typed", ["azimut_deg", "Azimuth", "azimuth_rad"])
def test_a_misspelt_optional_column_can_be_refused(opened, typed):
    opened(CLEAN.replace("azimuth_deg", "remark")).refuse_misspelt_columns()
    with pytest.raises(PilotfixError, match="Call it azimuth_deg"):
        opened(CLEAN.replace("azimuth_deg", typed)).refuse_misspelt_columns()


def test_columns_keep_their_lines_across_chunks(opened):
    table = opened(f"title\n{HEADER}\n" + "".join(f"{n},an0,1\n\n" for n in range(13_001)))
    columns = table.read_columns(["time_s", "absent"])
    assert (columns.lines == 3 + 2 * columns["time_s"]).all()
    assert len(columns) == 13_001
    assert np.isnan(columns["absent"]).all()


@pytest.mark.parametrize("marks", [",.", ";,"])
def test_clean_and_untidy_stretches_of_a_long_file_agree_with_its_rows(opened, marks):
    separator, decimal = marks
    rows = [[f"{n}{decimal}5", f"an{n % 3}", str(-n)] for n in range(20_000)]
    rows[7000][2], rows[11_000][1], rows[15_000][1] = "", '"two\nlines"', f"an{decimal}7"
    table = opened("\n".join(map(separator.join, [HEADER.split(","), *rows])))
    assert by_column(table) == [row[1:] for row in by_row(table)]
    assert table.read_columns(["time_s"]).lines.tolist() == [row.line for row in table]


def test_a_table_too_large_for_memory_is_refused(opened, monkeypatch):
    monkeypatch.setattr(tables, "MAX_CELLS_IN_MEMORY", 3)
    with pytest.raises(PilotfixError, match="more than 3 values"):
        by_column(opened(CLEAN))


def test_streaming_holds_little_of_a_long_file(opened):
    table = opened(f"{HEADER}\n" + "1700000000.123456789,an0,-1200.5\n" * 100_000)
    tracemalloc.start()
    rows = sum(1 for _ in table)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert rows == 100_000
    assert peak < table.path.stat().st_size / 3


@given(
    st.lists(
        st.tuples(
            st.floats(-1e9, 1e9),
            st.from_regex(r"[a-zé][a-z0-9 ,;\"]{0,6}[a-z]", fullmatch=True),
            st.none() | st.floats(allow_nan=False, allow_infinity=False),
        ),
        min_size=1,
        max_size=6,
    ),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le"]),
    st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", "."), ("|", ".")]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
)
def test_any_table_reads_back_in_any_form(opened, rows, encoding, marks, line_end):
    def cell(value):
        if isinstance(value, str):
            return '"' + value.replace('"', '""') + '"'
        return "" if value is None else repr(value).replace(".", marks[1])

    lines = [HEADER.split(","), *(map(cell, row) for row in rows)]
    table = opened("".join(marks[0].join(line) + line_end for line in lines).encode(encoding))
    assert [
        (r.number("time_s"), r.text("node"), r.optional_number("azimuth_deg")) for r in table
    ] == rows
    assert by_column(table) == [row[1:] for row in rows]


@given(
    st.integers(0, len(CLEAN)),
    st.integers(0, 9),
    st.binary(max_size=6) | st.text('",;\n.e-#\0 ').map(str.encode),
)
def test_a_damaged_file_is_read_or_explained_but_never_crashes(opened, start, length, damage):
    content = CLEAN.encode()
    for read in (by_row, by_column):
        try:
            assert len(read(opened(content[:start] + damage + content[start + length :]))) <= 12
        except PilotfixError as error:
            assert error.place.startswith(str(opened(CLEAN).path))


def test_a_written_table_keeps_every_digit(tmp_path):
    write_table(tmp_path / "t.csv", ["a", "b"], [(0.1 + 0.2, None), (np.float64(1 / 3), "x,y")])
    rows = [(row.number("a"), row.optional_text("b")) for row in Table(tmp_path / "t.csv", ["a"])]
    assert rows == [(0.1 + 0.2, None), (1 / 3, "x,y")]
