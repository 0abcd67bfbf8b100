"""Workbooks, Parquet, SAS, SPSS and Stata."""

import datetime
import io
import sys
from decimal import Decimal

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest

from sitefit_protocol.errors import DataError, SetupError
from sitefit_protocol.sources import Source
from sitefit_sources.reading import inspect_source
from sources.common import ANYWHERE, factor, group, read, upload

START, END = datetime.date(2020, 2, 28), datetime.date(2020, 3, 1)
FRAME = pd.DataFrame(
    {
        "dose": [1.234, None, 0.1],
        "arm": ["b", "a", "b"],
        "start": [START] * 3,
        "stop": [END, END, START],
    }
)
WRITERS = {
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "sav": pyreadstat.write_sav,
    "dta": pyreadstat.write_dta,
    "xpt": pyreadstat.write_xport,
}


@pytest.fixture(params=WRITERS)
def saved(request, tmp_path):
    path = tmp_path / f"data.{request.param}"
    WRITERS[request.param](FRAME, path)
    return path


def test_each_format_from_disk_and_from_memory(saved):
    for source in (Source(location=str(saved)), upload(saved.read_bytes(), saved.name.upper())):
        assert read(source, "Dose") == [1.234, None, 0.1]
        assert read(source, factor("arm", "a", "b")) == [1, 0, 1]
        assert read(source, "t", days_from="start", days_to="stop") == [2, 2, 0]
        assert inspect_source(source, ANYWHERE).rows == 3


def test_a_file_cut_short_is_refused(saved):
    whole = saved.read_bytes()
    for size in (0, len(whole) // 2 + 1, len(whole) - 130):
        with pytest.raises(DataError, match=saved.name):
            read(upload(whole[:size], saved.name), "dose")


def test_stored_numbers_ignore_the_decimal_setting(saved):
    assert read(upload(saved.read_bytes(), saved.name, decimal=","), "dose")[0] == 1.234


@pytest.mark.parametrize(
    ("name", "library", "extra"),
    [
        ("a.xlsx", "openpyxl", "excel"),
        ("a.parquet", "pyarrow.parquet", "parquet"),
        ("a.sas7bdat", "pyreadstat", "stats-files"),
    ],
)
def test_a_missing_extra_is_named(monkeypatch, name, library, extra):
    monkeypatch.setitem(sys.modules, library, None)
    monkeypatch.delitem(sys.modules, "sitefit_sources.workbook", raising=False)
    with pytest.raises(SetupError, match=rf"sitefit\[{extra}\]"):
        read(upload(b"x", name), "dose")


def test_value_labels_and_user_missing_values(tmp_path):
    path = tmp_path / "a.sav"
    pyreadstat.write_sav(
        pd.DataFrame({"sex": [2, 1, 9], "dead": [1, 2, 2]}),
        path,
        variable_value_labels={"sex": {1: "Male", 2: "Female"}, "dead": {1: "Yes", 2: "No"}},
        missing_ranges={"sex": [9]},
    )
    source = Source(location=str(path))
    assert read(source, factor("sex", "female", "male")) == [0, 1, None]
    assert inspect_source(source, ANYWHERE).fields[0].levels == ("Male", "Female")
    with pytest.raises(DataError, match='"2" stands for "No", which could be either'):
        read(source, "dead")
    assert read(source, "dead", recode={"No": "0"}) == [1, 0, 0]


def test_parquet_keeps_long_ids_and_reads_decimals():
    columns = {
        "id": [2**60, 2**60 + 1, None],
        "dose": [Decimal("1.234"), None, Decimal("2.000")],
        "dead": [True, None, False],
    }
    buffer = io.BytesIO()
    pyarrow.parquet.write_table(pa.table(columns), buffer)
    source = upload(buffer.getvalue(), "a.parquet")
    assert len(set(read(source, group("id")))) == 3
    assert (read(source, "dose"), read(source, "dead")) == ([1.234, None, 2], [1, None, 0])


def workbook(sheets, merge="", **settings):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    if merge:
        sheet.merge_cells(merge)
    buffer = io.BytesIO()
    book.save(buffer)
    return upload(buffer.getvalue(), "a.xlsx", **settings)


def test_the_sheet_with_the_table_is_found_or_asked_for():
    table = [["Ward report"], [], [None, "id", "dose"], [None, 1, 2.5], [], [None, 2]]
    assert read(workbook({"Notes": [["Exported today"]], "Data": table}), "dose") == [2.5, None]
    two = {"North": table, "South": [["id", "dose"], [1, 7]]}
    with pytest.raises(SetupError, match=r'sheet=NAME.*"North", "South"'):
        read(workbook(two), "dose")
    assert read(workbook(two, sheet="south"), "dose") == [7]


def test_cells_that_look_filled_but_are_stored_empty_are_refused():
    rows = [["id", "dose", "twice"], [1, 5, "=B2*2"], [2, None, 4]]
    source = workbook({"Data": rows}, merge="B2:B3")
    assert read(source, "id") == [1, 2]
    with pytest.raises(DataError, match=r"row 2.*never calculated"):
        read(source, "twice")
    with pytest.raises(DataError, match=r"row 3.*merged"):
        read(source, "dose")
