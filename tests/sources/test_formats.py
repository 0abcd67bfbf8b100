"""What holds for workbooks, Parquet, SAS, SPSS and Stata alike."""

import datetime
import io
import sys
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest

from sitefit_protocol.errors import DataError, SetupError
from sitefit_protocol.sources import Source
from sitefit_sources.data_frame import as_csv, read_predictors
from sitefit_sources.reading import inspect_source
from sources.common import ANYWHERE, factor, group, number, plain, read, upload
from sources.workbooks import xls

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
    "xls": lambda frame, path: path.write_bytes(
        xls({"Data": [list(frame), *frame.astype(object).where(frame.notna(), None).values]})
    ),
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
    padding = 512 * (saved.suffix == ".xls")  # its last sector is mostly unused
    for size in (0, len(whole) // 2 + 1, len(whole) - padding - 130):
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
    monkeypatch.delitem(sys.modules, "sitefit_sources.excel.xlsx", raising=False)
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


def parquet(column, use_deprecated_int96_timestamps=False, **settings):
    table, buffer = pa.table({"start": [START] * len(column), "x": column}), io.BytesIO()
    options = {"store_schema": False} if use_deprecated_int96_timestamps else {}
    pyarrow.parquet.write_table(
        table, buffer, use_deprecated_int96_timestamps=use_deprecated_int96_timestamps, **options
    )
    return upload(buffer.getvalue(), "a.parquet", **settings)


SHORT = [5.7, 6.4, None, -0.1, 1234567.2, 1e-10]


def test_four_byte_floats_mean_their_shortest_decimal():
    buffer = io.BytesIO()
    pd.DataFrame({"x": np.array(SHORT, dtype="float32")}).to_stata(buffer, write_index=False)
    assert read(upload(buffer.getvalue(), "a.dta"), "x") == SHORT
    narrow = pa.array(SHORT, pa.float32())
    assert read(parquet(narrow), "x") == read(parquet(narrow.dictionary_encode()), "x") == SHORT
    assert read(parquet(narrow.slice(0, 2)), factor("x", "6.4", "5.7")) == [1, 0]
    assert read(parquet(pa.array(np.array([5.7, 0.1], dtype="float16"))), "x") == [5.7, 0.1]
    assert read(parquet([float(np.float32(5.7))]), "x") == [5.699999809265137]


@pytest.mark.parametrize("kind", ["float32", "Float32", "float32[pyarrow]", "category"])
def test_four_byte_floats_in_a_data_frame(kind):
    frame = pd.DataFrame({"x": pd.Series(SHORT, dtype="float32").astype(kind)})
    assert plain(read_predictors(frame, [number("x")])["x"]) == SHORT
    assert read(upload(as_csv(frame.assign(id=1))), "x") == SHORT


@pytest.mark.parametrize("as_int96", [False, True])
@pytest.mark.parametrize("far", ["9999-12-31", "0001-01-01", "0000-12-30", "10000-01-01"])
def test_timestamps_far_from_today_do_not_wrap_around(far, as_int96):
    column = pa.array(np.array(["2020-03-01T10:00", f"{far}T23:59:59"], dtype="datetime64[us]"))
    with pytest.raises(DataError, match=rf'row 2, column "x".*"{far}T23:59:59'):
        read(parquet(column, as_int96), "t", days_from="start", days_to="x")
    source = parquet(column, as_int96, missing=far)
    assert read(source, "t", days_from="start", days_to="x") == [2, None]


def test_a_placeholder_in_a_zone_from_before_standard_time():
    midnight = datetime.datetime(1800, 1, 1, tzinfo=ZoneInfo("Europe/Berlin"))
    source = parquet(pa.array([midnight]), missing="1800-01-01")
    assert read(source, "t", days_from="start", days_to="x") == [None]
