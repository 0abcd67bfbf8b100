"""An error about one row names it as its source does, whichever part of a site found it."""

import sqlite3

import pandas as pd
import pytest

import sitefit
from sitefit._lab.dry_run import approved_lab
from sitefit._lab.owner_words import PAGE
from sitefit_protocol.sources import Source
from sources import workbooks

AGES = [40, 41, 640, *range(43, 70)]
ROWS = pd.DataFrame({"id": [f"p{at:02}" for at in range(30)], "age": AGES})
LIMITED = {"age": {"range": [0, 120]}}
STUDY = sitefit.Study(title="Age", method="summary", formula="~ age", variables=LIMITED)


def test_rows_of_sheets_and_data_frames(warm_host, tmp_path):
    sheet = [["Ward export"], [], list(ROWS), *ROWS.values.tolist()]
    sheet.insert(4, [])
    (tmp_path / "a.xlsx").write_bytes(workbooks.xlsx({"Data": sheet}))
    with pytest.raises(sitefit.DataError, match=r"age is 640, .* in a\.xlsx, row 7\."):
        sitefit.dry_run(STUDY, {"north": tmp_path / "a.xlsx"})
    with pytest.raises(sitefit.DataError, match=r"640, .* in the DataFrame, index p02\."):
        sitefit.dry_run(STUDY, {"north": ROWS.set_index("id")})


@pytest.mark.parametrize(
    ("settings", "place"), [({"id": "id"}, 'the table "t", id "p02"'), ({}, "one of the rows")]
)
def test_rows_of_a_database(warm_host, tmp_path, settings, place):
    with sqlite3.connect(tmp_path / "a.db") as connection:
        ROWS[::-1].to_sql("t", connection, index=False)
    source = Source(location=f"sqlite:///{tmp_path}/a.db", settings={"table": "t"} | settings)
    with (
        pytest.raises(sitefit.DataError, match=rf"640, .* in {place}\."),
        approved_lab(STUDY, {"north": source}, "standard", (), {}, PAGE),
    ):
        pass


@pytest.mark.parametrize(
    ("change", "said"), [({}, "age is 640"), ({"id": ROWS.id.mask(ROWS.age > 99)}, "is missing")]
)
def test_rows_in_a_plan(warm_host, tmp_path, change, said):
    (tmp_path / "a.csv").write_text("Ward export,\n,\n" + ROWS.assign(**change).to_csv(index=False))
    analyses = {"age": {"method": "summary", "formula": "~ age"}}
    plan = sitefit.Study(title="Age", variables=LIMITED, analyses=analyses, patient="id")
    with pytest.raises(sitefit.SitefitError, match=rf"{said}.* in a\.csv, row 6\."):
        raise sitefit.dry_run(plan, {"north": tmp_path / "a.csv"}).errors["age"]
