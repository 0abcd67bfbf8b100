"""Excel's three formats, and cells that show one thing and hold another."""

import contextlib
import datetime

import pytest

from sitefit_protocol.errors import DataError, SetupError
from sources import workbooks
from sources.common import factor, read, upload

FORMATS = {"a.xlsx": workbooks.xlsx, "strict.xlsx": workbooks.strict, "a.xls": workbooks.xls}


@pytest.fixture(params=FORMATS)
def workbook(request):
    def write(sheets, settings=None, **options):
        sheets = sheets if isinstance(sheets, dict) else {"Data": sheets}
        return upload(FORMATS[request.param](sheets, **options), request.param, **settings or {})

    return write


def column(*cells):
    return [["id", "x"], *enumerate(cells, 1)]


def test_the_sheet_with_the_table_is_found_or_asked_for(workbook):
    table = [["Ward report"], [], [None, "id", "dose"], [None, 1, 2.5], [], [None, 2]]
    assert read(workbook({"Notes": [["Exported today"]], "Data": table}), "dose") == [2.5, None]
    two = {"North": table, "South": [["id", "dose"], [1, 7]]}
    with pytest.raises(SetupError, match=r'sheet=NAME.*"North", "South"'):
        read(workbook(two), "dose")
    assert read(workbook(two, {"sheet": "south"}), "dose") == [7]


def test_a_merged_cell_and_an_error_are_refused(workbook):
    source = workbook(column(5, None), merge=(2, 3, 2))
    assert read(source, "id") == [1, 2]
    with pytest.raises(DataError, match=r"row 3.*merged"):
        read(source, "x")
    with pytest.raises(DataError, match=r"row 3.*#DIV/0!"):
        read(workbook(column(5, "#DIV/0!")), "x")


def test_a_formula_that_was_never_calculated_is_refused():
    with pytest.raises(DataError, match=r"row 2.*never calculated"):
        read(upload(workbooks.xlsx({"Data": column("=A2*2", 4)}), "a.xlsx"), "x")


@pytest.mark.parametrize("from_1904", [False, True])
def test_truths_levels_and_dates(workbook, from_1904):
    rows = [
        ["dead", "arm", "a", "b"],
        [True, 2, datetime.date(2020, 2, 28), datetime.date(2020, 3, 1)],
        [False, "é", datetime.datetime(2020, 2, 28, 6), datetime.datetime(2020, 2, 29, 18)],
    ]
    source = workbook(rows, from_1904=from_1904)
    assert (read(source, "dead"), read(source, factor("arm", "é", "2"))) == ([1, 0], [1, 0])
    assert read(source, "t", days_from="a", days_to="b") == [2, 1.5]
    with pytest.raises(DataError, match='"2020-02-28" is a date, not a number'):
        read(source, "a")


@pytest.mark.parametrize("shown", ["0%", "0.00%", "[Red]0.0\\ %", "#,##0%;-#,##0%"])
def test_a_percentage_stops_the_read_until_the_steward_says_what_it_means(workbook, shown):
    rows = column(36, (0.55, shown), (1, shown), (0.07123, shown))
    with pytest.raises(DataError, match=r'row 3, column "x": "55%".*percent=number'):
        read(workbook(rows), "x")
    assert read(workbook(rows, {"percent": "number"}), "x") == [36, 55, 100, 7.123]
    with pytest.raises(DataError, match="another scale"):
        read(workbook(rows, {"percent": "fraction"}), "x")
    del rows[1]
    assert read(workbook(rows, {"percent": "fraction"}), "x") == [0.55, 1, 0.07123]


def test_a_percent_sign_that_is_only_a_unit_changes_nothing(workbook):
    assert read(workbook(column((55, '0"%"'), (56, "0\\%"), (57, "0_%"))), "x") == [55, 56, 57]


@pytest.mark.parametrize("left", ["27/07/2022", "7/27/2022", "27.07.2022 10:30"])
def test_dates_that_excel_half_converted_stop_the_read(workbook, left):
    rows = column(datetime.date(2022, 8, 7), left)
    for settings in ({}, {"dates": "dmy"}):
        with pytest.raises(DataError, match=r"row 3.*row 2.*swapped day and month"):
            read(workbook(rows, settings), "t", days_from="x", days_to="x")


def test_a_sheet_that_is_full_was_probably_cut_off():
    rows = [["x"], [1], *[[]] * 65_533, [2]]
    assert read(upload(workbooks.xls({"Data": rows[:2] + rows[3:]}), "a.xls"), "x") == [1, 2]
    with pytest.raises(DataError, match="fills all 65,536 rows"):
        read(upload(workbooks.xls({"Data": rows}), "a.xls"), "x")


def test_an_old_workbook_that_is_cut_anywhere_loses_no_row_unnoticed():
    whole = workbooks.xls({"Data": column(*range(300))})
    for size in range(1, len(whole), 97):
        with contextlib.suppress(DataError):
            assert read(upload(whole[:size], "a.xls"), "x") == list(range(300))


def test_the_content_says_which_format_a_workbook_has():
    sheets = {"Data": column(7)}
    assert read(upload(workbooks.xlsx(sheets), "a.xls"), "x") == [7]
    assert read(upload(workbooks.xls(sheets), "a.xlsx"), "x") == [7]
    assert read(upload("id\tx\n1\t7\n", "a.xls", delimiter="tab"), "x") == [7]
    with pytest.raises(SetupError, match="`delimiter` means nothing"):
        read(upload(workbooks.xls(sheets), "a.xls", delimiter="tab"), "x")
    with pytest.raises(DataError, match="web page"):
        read(upload("\n<HTML><table><tr><td>x</td></tr>\n", "a.xls"), "x")
    locked = b"\xd0\xcf\x11\xe0" + "EncryptedPackage".encode("utf-16-le")
    with pytest.raises(DataError, match="password"):
        read(upload(locked, "a.xlsx"), "x")


def test_a_strict_workbook_of_several_blocks():
    cells = [f"http://purl.oclc.org/ooxml/text/{at:0400}" for at in range(3000)]
    source = upload(workbooks.strict({"Data": column(*cells)}), "a.xlsx")
    assert read(source, factor("x", *cells)) == list(range(3000))
