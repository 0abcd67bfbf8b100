"""A warehouse is connected, tested and mapped in the console, as any other source is."""

import sqlite3
from contextlib import closing

import pandas as pd

from console.review import Review
from support.needs import shared
from support.sites import cox_study, proposed

SETTINGS = """
observed_until = 2022-01-01
[variables.pain]
domain = "measurement"
concepts = [43055141]
rule = "max"
descendants = {}
anchor = "birth_date"
days = [0, inf]
"""


def test_omop(parties, steward, tmp_path):
    with closing(sqlite3.connect(tmp_path / "cdm.db")) as connection:
        for name in ("PERSON", "CONCEPT", "CONCEPT_ANCESTOR", "MEASUREMENT"):
            pd.read_csv(shared(f"omop/{name}.csv")).to_sql(name.lower(), connection)
    form = {"name": "cdm", "kind": "omop", "location": f"sqlite:///{tmp_path}/cdm.db"}
    assert '<option value="omop"' in steward.get("/sources").html
    assert steward.post("/sources/add", form | {"settings": SETTINGS.format("true")}).status == 303
    assert "descendants = false" in steward.post("/sources/test", {"source": "cdm"}).text
    steward.post("/sources/cdm/replace", {"settings": SETTINGS.format("false")})
    assert "max of measurement 43055141" in steward.post("/sources/test", {"source": "cdm"}).text
    study = proposed(parties, cox_study(formula="Surv(time, status) ~ pain"))
    review = Review.of(steward, study, "cdm")
    assert review["Your column for pain"] == "pain: max of measurement 43055141"
    assert '<option value="end_date"' in review.page.html
