"""A dry run takes a steward's mapping, and points to it in the words of its own interface."""

import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import sitefit
from sitefit._lab.mappings import read_mapping
from sitefit._lab.synthetic import hospitals
from support.sites import cox_study

STUDY = cox_study(formula="Surv(time, status) ~ age + sex + stage")
ROWS = {name: hospitals()[name] for name in ("north", "river")}
TOML = """\
time = { days_from = "entry", days_to = "exit" }
age = { column = "âge", multiply = 0.5 }
sex = { recode = { "1" = "M", "2" = "F", "9" = "" } }
"""


def as_kept(rows):
    """The same patients, with dates, another column and codes."""
    entry = pd.Timestamp("2015-03-01") + pd.to_timedelta(rows.index, "D")
    dates = {"entry": entry, "exit": entry + pd.to_timedelta(rows.time, "D")}
    coded = rows.assign(**dates, âge=rows.age * 2, sex=rows.sex.map({"M": 1, "F": 2}))
    return coded.drop(columns=["time", "age"])


def test_a_file_and_a_dict_give_the_fit_of_the_rows_as_the_study_wants_them(warm_host, tmp_path):
    wanted = sitefit.dry_run(STUDY, ROWS).to_dict()
    kept = {name: as_kept(rows) for name, rows in ROWS.items()}
    mapping = {
        "time": {"days_from": "entry", "days_to": "exit"},
        "age": {"column": "âge", "multiply": 0.5},
        "sex": {"recode": {1: "M", 2: "F", 9: None}},
    }
    assert sitefit.dry_run(STUDY, kept, mapping=mapping).to_dict()["coef"] == wanted["coef"]

    STUDY.save(tmp_path / "study.toml")
    (tmp_path / "mapping.toml").write_text(TOML, encoding="utf-8-sig", newline="\r\n")
    for name, rows in kept.items():
        rows.to_csv(tmp_path / f"{name}.csv", index=False)
    program = Path(sys.executable).with_name("sitefit")
    command = [program, "dry-run", "study.toml", "north.csv", "river.csv", "--json"]

    def run(*more):
        return subprocess.run([*command, *more], cwd=tmp_path, capture_output=True, text=True)

    assert json.loads(run("--mapping", "mapping.toml").stdout)["coef"] == wanted["coef"]
    said = run().stderr
    assert "has no column" in said and "--mapping FILE" in said and "--map " not in said


@pytest.mark.parametrize(
    ("change", "advice"),
    [
        (lambda rows: rows.drop(columns="age"), "`column` in the mapping"),
        (lambda rows: rows.assign(age="old"), "recode it in the mapping, or use read_settings"),
        (lambda rows: rows.assign(time="2020-01-31"), "mapping"),
        (lambda rows: rows.assign(stage="IV"), "Declare it"),
    ],
)
def test_an_error_that_a_mapping_mends_names_the_argument(warm_host, change, advice):
    with pytest.raises(sitefit.DataError, match=advice) as raised:
        sitefit.dry_run(STUDY, {"a": change(ROWS["north"])})
    assert "mapping={" in raised.value.next_step and "--" not in raised.value.next_step


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("absent.toml", "Cannot read absent.toml"),
        (__file__, "is not valid TOML"),
        (["age"], "not a dict or a path"),
        ({"age": "years"}, "no valid rule for 'age'"),
        ({"age": {"colum": "years"}}, "unknown field `colum`"),
        ({"sex": {"recode": {1: "M", "1": "F"}}}, "twice"),
    ],
)
def test_a_wrong_mapping_is_named(given, cause):
    with pytest.raises(sitefit.SetupError, match=cause):
        read_mapping(given)
