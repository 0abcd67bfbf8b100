"""SAS, SPSS and Stata: display formats, short numbers, and files with several data sets."""

import datetime
import random
import struct

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from sitefit_protocol.errors import DataError, SetupError
from sitefit_sources.reading import inspect_source
from sitefit_sources.short_floats import before_truncation
from sources.common import ANYWHERE, plain, read, upload

WRITERS = {"dta": pyreadstat.write_dta, "xpt": pyreadstat.write_xport, "sav": pyreadstat.write_sav}
DAY = (datetime.date(2020, 3, 1) - datetime.date(1960, 1, 1)).days
SPSS_DAY = (datetime.date(2020, 3, 1) - datetime.date(1582, 10, 14)).days


@pytest.fixture
def written(tmp_path):
    def write(suffix, columns, **options):
        path = tmp_path / f"a.{suffix}"
        WRITERS[suffix](pd.DataFrame(columns), path, **options)
        return path.read_bytes()

    return write


@pytest.mark.parametrize(
    ("suffix", "formats", "value", "days"),
    [
        ("dta", "%td %tdDD/NN/CCYY %-td %tdMon_dd,_CCYY %d %dD_m_Y %-dN/D/Y", DAY, 60),
        ("dta", "%tc %tcDDmonCCYY_HH:MM %-tcCCYY.NN.DD", (DAY + 0.25) * 86_400_000, 60.25),
        ("dta", "%tC %tCHH:MM", (DAY + 0.25) * 86_400_000 + 27_000, 60.25),
        ("dta", "%tw %twCCYY_ww", 60 * 52 + 2, 14),
        ("dta", "%tm %tmMon_CCYY", 60 * 12 + 2, 60),
        ("dta", "%tq", 60 * 4 + 1, 91),
        ("dta", "%th", 60 * 2 + 1, 182),
        ("dta", "%ty", 2021, 366),
        ("xpt", "DATE9. DATE11. YYMMDD10. DDMMYYP10. E8601DA10. IS8601DA. MONYY7.", DAY, 60),
        ("xpt", "WORDDATE18. YYQ6. YEAR4. JULIAN7. NLDATE20. EURDFDE9. YYMMN6. WEEKV11.", DAY, 60),
        (
            "xpt",
            "DATETIME22.3 DTDATE9. E8601DN10. E8601DT19. B8601DZ.",
            DAY * 86_400 + 21_600,
            60.25,
        ),
        ("xpt", "NLDATM30. DTMONYY7. MDYAMPM. DEUDFDT16.", DAY * 86_400 + 21_600, 60.25),
        ("sav", "DATE11 ADATE10 EDATE8 JDATE7 SDATE10 QYR8 MOYR8 WKYR10", SPSS_DAY * 86_400, 60),
        ("sav", "DATETIME20 DATETIME23.2 YMDHMS19", (SPSS_DAY + 0.25) * 86_400, 60.25),
    ],
)
def test_every_date_format_is_a_date(written, suffix, formats, value, days):
    shown = {f"x{at}": each for at, each in enumerate(formats.split())}
    columns = {"start": ["2020-01-01 00:00"] * 2} | {name: [value, None] for name in shown}
    source = upload(written(suffix, columns, variable_format=shown), f"a.{suffix}")
    for name, display in shown.items():
        assert read(source, "t", days_from="start", days_to=name) == [days, None], display
        if display != "%ty":
            with pytest.raises(DataError, match=r"is a date, not a number.*days_from"):
                read(source, name)


@pytest.mark.parametrize(
    ("suffix", "display"),
    [
        *(("dta", each) for each in ("%9.0g", "%10.2fc", "%ty", "%tg")),
        *(("xpt", each) for each in ("BEST12.", "DOLLAR8.2", "YEARS.", "DATEFMT.")),
        *(("sav", each) for each in ("F8.2", "PCT8.1", "MONTH3", "WKDAY3")),
    ],
)
def test_other_formats_are_numbers(written, suffix, display):
    content = written(suffix, {"x": [7.0]}, variable_format={"x": display})
    assert read(upload(content, f"a.{suffix}"), "x") == [7]


@pytest.mark.parametrize(
    ("suffix", "display"), [("dta", "%tbward"), ("xpt", "TIME8."), ("sav", "DTIME12")]
)
def test_times_and_business_days_are_neither(written, suffix, display):
    source = upload(written(suffix, {"x": [7.0]}, variable_format={"x": display}), f"a.{suffix}")
    with pytest.raises(DataError, match="not a number"):
        read(source, "x")
    with pytest.raises(DataError, match="not a date"):
        read(source, "t", days_from="x", days_to="x")


def test_a_sas_percentage_is_asked_about(written):
    content = written("xpt", {"x": [0.55, None]}, variable_format={"x": "PERCENT8.1"})
    with pytest.raises(DataError, match='"55%"'):
        read(upload(content, "a.xpt"), "x")
    assert read(upload(content, "a.xpt", percent="fraction"), "x") == [0.55, None]


@pytest.mark.parametrize("code", [0, -99, 9999, 99_999, 999_999_999])
def test_a_missing_code_in_a_date_column_is_no_date(written, code):
    content = written("dta", {"x": [DAY + 0.0, code]}, variable_format={"x": "%td"})
    with pytest.raises(DataError, match=r"row 2.*missing="):
        read(upload(content, "a.dta"), "t", days_from="x", days_to="x")
    assert read(upload(content, "a.dta", missing=code), "t", days_from="x", days_to="x") == [
        0,
        None,
    ]


@pytest.mark.parametrize("version", [5, 8])
@pytest.mark.parametrize("repeats_library", [False, True])
def test_a_transport_file_with_two_data_sets_asks_which(written, version, repeats_library):
    first, second = (
        written("xpt", {"x": values}, table_name=name, file_format_version=version)
        for name, values in (("DM", [1.5, 2.5]), ("AE", [3.5] * 11))
    )
    both = first + second[0 if repeats_library else 240 :]
    with pytest.raises(SetupError, match=r'data sets "DM", "AE".*data_set=NAME'):
        inspect_source(upload(both, "a.xpt"), ANYWHERE)
    assert read(upload(both, "a.xpt", data_set="dm"), "x") == [1.5, 2.5]
    assert read(upload(both, "a.xpt", data_set="AE"), "x") == [3.5] * 11
    with pytest.raises(SetupError, match='called "AE"'):
        read(upload(first, "a.xpt", data_set="AE"), "x")


def test_a_short_number_in_a_transport_file_means_its_shortest_decimal(written):
    values = [5.7, 6.4, -0.1, 123.45, 8191, 0.5, 0, None, 15.9, 16.1] * 2
    whole = written("xpt", {"x": values}, file_format_version=5)
    size_at = whole.index(b"NAMESTR") // 80 * 80 + 80 + 4
    rows_at = whole.index(b"OBS     HEADER") // 80 * 80 + 80
    rows = b"".join(whole[at : at + 4] for at in range(rows_at, len(whole), 8))
    short = whole[:size_at] + struct.pack(">h", 4) + whole[size_at + 2 : rows_at] + rows
    assert read(upload(short, "a.xpt"), "x") == values


@pytest.mark.parametrize(("size", "digits"), [(3, 3), (4, 6), (5, 8), (7, 13)])
def test_a_number_that_sas_shortened_is_restored(size, digits):
    draw = random.Random(size)
    meant = [
        draw.randrange(-(10**digits), 10**digits) / 10 ** draw.randrange(8) for _ in range(500)
    ]
    kept = np.array(meant).view(np.uint64) >> 8 * (8 - size) << 8 * (8 - size)
    assert plain(before_truncation(kept.view(np.float64), size, is_ibm=False)) == meant
