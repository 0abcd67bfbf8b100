"""Dates as cells spell them, and the placeholders among them."""

import datetime

import pytest

from sitefit_protocol.errors import DataError
from sources.common import read, upload


def days(*pairs, recode=None, **settings):
    rows = "".join(f"{start};{end}\n" for start, end in pairs)
    source = upload(f"a;b\n{rows}", **settings)
    return read(source, "t", days_from="a", days_to="b", recode=recode or {})


@pytest.mark.parametrize(
    ("start", "end", "expected"),
    [
        ("2020-02-28", "2020/03/01", 2),
        ("28.02.2020", "20200301", 2),
        ("2/28/2020", "1 Mar 2020", 2),
        ("28FEB2020", "March 1, 2020", 2),
        ("2020-02-28 18:00", "2020-02-28", 0),
        ("2020-02-28 6:00 PM", "2020-02-29T12:00:00", 0.75),
        ("2020-02-28T00:00Z", "2020-02-29T11:30+05:30", 1.25),
        ("2020-02-28", "NA", None),
    ],
)
def test_days_between_dates(start, end, expected):
    assert days((start, end)) == [expected]


def test_day_and_month_are_told_by_the_column_or_the_setting():
    pair = ("2020-01-01", "03/04/2020")
    with pytest.raises(DataError, match=r'row 2, column "b".*ambiguous.*dates=dmy'):
        days(pair)
    assert (days(pair, dates="dmy"), days(pair, dates="mdy")) == ([93], [63])
    assert days(pair, ("2020-01-01", "01/13/2020")) == [63, 12]
    with pytest.raises(DataError, match="another order"):
        days(("2020-01-01", "13/01/2020"), ("2020-01-01", "01/13/2020"))
    with pytest.raises(DataError, match="does not fit"):
        days(("2020-01-01", "13/01/2020"), dates="mdy")


@pytest.mark.parametrize(
    "end", ["03/04/20", "43861", "2021-02-29", "2020-01-01 25:00", "1 Mai 2020"]
)
def test_doubtful_dates_are_refused(end):
    with pytest.raises(DataError, match="not a date"):
        days(("2020-01-01", end))


def test_a_zone_on_one_side_only_is_refused():
    with pytest.raises(DataError, match="zone"):
        days(("2020-01-01 10:00", "2020-01-02 10:00+02"))


def ends(*cells, **settings):
    return days(*(("2020-01-01", cell) for cell in cells), **settings)


@pytest.mark.parametrize(
    ("cell", "day"),
    [
        ("9999-12-31", "9999-12-31"),
        ("9999-12-31 23:59:59.997", "9999-12-31"),
        ("9999-12-31T00:00:00+01:00", "9999-12-31"),
        ("12/31/9999", "9999-12-31"),
        ("99991231", "9999-12-31"),
        ("31DEC2099", "2099-12-31"),
        ("01.01.1900 00:00", "1900-01-01"),
        ("1899-12-30", "1899-12-30"),
        ("1753-01-01", "1753-01-01"),
        ("0001-01-01T00:00:00", "0001-01-01"),
        ("1970-01-01 01:00:00", "1970-01-01"),
        ("1901-01-01", "1901-01-01"),
    ],
)
def test_a_placeholder_stops_the_read_until_the_steward_says_what_it_means(cell, day):
    with pytest.raises(DataError, match=rf'row 3, column "b".*missing={day}'):
        ends("13/01/2020", cell)
    assert ends("13/01/2020", cell, missing=day) == [12, None]
    assert ends("13/01/2020", cell, recode={day: ""}) == [12, None]
    assert ends("13/01/2020", cell, recode={day: "2020-02-01"}) == [12, 31]


def test_a_day_that_no_calendar_has_can_be_missing():
    assert ends("0000-00-00 00:00:00", "infinity", missing="0000-00-00,infinity") == [None] * 2


def test_a_missing_day_follows_the_columns_order():
    cells = ("03/04/2020", "04/03/2020")
    assert ends(*cells, missing="2020-04-03", dates="dmy") == [None, 63]
    assert ends(*cells, missing="2020-04-03", dates="mdy") == [63, None]


def test_unlikely_dates_can_be_declared_real():
    def since_2020(*date):
        return (datetime.date(*date) - datetime.date(2020, 1, 1)).days

    with pytest.raises(DataError, match="earliest_date"):
        ends("1885-06-01")
    assert ends("1885-06-01", earliest_date="1880-01-01") == [since_2020(1885, 6, 1)]
    with pytest.raises(DataError, match=r"01\. If such .*latest_date=YYYY-MM-DD\. Or recode"):
        ends("2150-06-01")
    assert ends("2150-06-01", latest_date="2210-01-01") == [since_2020(2150, 6, 1)]
    with pytest.raises(DataError, match="missing=1900-01-01"):
        ends("1900-01-01", earliest_date="1880-01-01")
    assert ends("1900-01-01", recode={"1900-01-01": "1900-01-01"}) == [since_2020(1900, 1, 1)]


def test_people_were_born_on_the_days_that_clocks_start_from():
    births = ("1960-01-01", "1970-01-01", "1962-05-20", "1984-10-02")
    assert days(*((birth, birth) for birth in births)) == [0] * 4


def test_two_layouts_in_a_column_are_read_unless_a_spreadsheet_may_have_split_them():
    assert ends("2020-02-03", "2020-01-25", "13/01/2020", "02/01/2020") == [33, 24, 12, 1]
    assert ends("2020-02-02", "2020-01-25", "13/01/2020") == [32, 24, 12]
    for more in ([], ["2020-01-25"], ["02/01/2020"]):
        with pytest.raises(DataError, match="swapped day and month"):
            ends("2020-02-03", "13/01/2020", *more)
