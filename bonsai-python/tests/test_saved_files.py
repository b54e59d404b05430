"""Files that other programs have written."""

import datetime
import gzip

import openpyxl
import pyarrow as pa
import pyarrow.feather
import pytest

import bonsai_sql

DAY, MIDNIGHT, MORNING = (
    datetime.date(2024, 1, 31),
    datetime.datetime(2024, 1, 31),
    datetime.datetime(2024, 2, 1, 9, 30),
)
FIRST = ('The "Mill"', "1000", 1, DAY, MIDNIGHT, datetime.time(9), True)


@pytest.fixture
def book(tmp_path):
    workbook = openpyxl.Workbook()
    sales = workbook.create_sheet("Sales")
    for row in [
        ["Sales, by shop"],
        [],
        ["shop", "zip", "sum", "day", "seen", "opens", "open"],
        FIRST,
        ["Quay\nside", "2000", "#N/A", None, MORNING, datetime.time(10, 30), False],
        [None, None, 1e20],
    ]:
        sales.append(row)
    other = workbook.create_sheet("Other")
    other["C3"], other["D3"], other["C4"], other["D4"] = "a", "b", 1, 2
    workbook.save(tmp_path / "a.xlsx")
    return str(tmp_path / "a.xlsx")


def test_a_workbook_keeps_its_cells_types(db, book):
    with pytest.warns(UserWarning) as notes:
        db.register("u", book)
    assert "only sheet 'Sales' is read" in str(notes[0].message) and "title" in str(notes[1].message)
    assert db.sql("FROM u").fetchall() == [
        FIRST,
        ("Quay\nside", "2000", None, None, MORNING, datetime.time(10, 30), False),
        (None, None, 1e20, None, None, None, None),
    ]


def test_a_sheet_and_a_range_can_be_chosen(db, book):
    assert db.sql("SELECT b, a FROM read_xlsx(?, sheet = 'other')", [book]).fetchall() == [(2, 1)]
    assert db.sql("FROM read_xlsx(?, sheet = 'Sales', range = 'B3:C4')", [book]).fetchall() == [("1000", 1)]
    with pytest.raises(bonsai_sql.Error, match="no sheet 'Costs', but only 'Sheet', 'Sales', 'Other'"):
        db.sql("FROM read_xlsx(?, sheet = 'Costs')", [book])


@pytest.mark.parametrize("compression", ["uncompressed", "lz4", "zstd"])
def test_feather_opens(db, tmp_path, compression):
    table = pa.table({"x": [1, None], "kind": pa.array(["a", "b"]).dictionary_encode()})
    pyarrow.feather.write_feather(table, tmp_path / "a.feather", compression=compression)
    db.register("u", tmp_path)
    assert db.sql("FROM u").fetchall() == [(1, "a"), (None, "b")]


def test_a_track_of_many_gzip_blocks_is_read_to_its_end(db, tmp_path):
    blocks = (gzip.compress(b"".join(b"chr1\t%d\t%d\n" % (n, n + 2) for n in range(9000))) for _ in range(2))
    (tmp_path / "a.bed.gz").write_bytes(b"".join(blocks))
    db.register("u", tmp_path / "a.bed.gz")
    assert db.sql('SELECT sum("end" - start) FROM u').fetchall() == [(36000,)]


def test_a_missing_path_names_the_nearest(db, book):
    with pytest.raises(FileNotFoundError, match="did you mean 'a.xlsx'"):
        db.register("u", book.replace("xlsx", "xslx"))
