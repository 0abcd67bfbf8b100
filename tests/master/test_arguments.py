"""The library takes arguments as people have them at hand, or says what is wrong with them."""

import numpy as np
import pandas as pd
import pytest

import sitefit
from sitefit._lab.synthetic import patients
from support.sites import cox_study

ROWS = patients(200, 0)


def test_numpy_and_pandas_values_make_the_same_study():
    def curve(levels, limits, times):
        return sitefit.Study(
            title="t",
            method="survival-curve",
            formula="Surv(time, status) ~ treated",
            variables={"treated": {"levels": levels}, "time": {"range": limits}},
            options={"times": times},
        ).id

    expected = curve([0, 1], [0, 2000], [100, 200])
    assert curve(np.unique(ROWS.treated), np.array([0, 2e3]), range(100, 300, 100)) == expected
    assert curve([*np.arange(2)], (np.int8(0), np.float32(2e3)), pd.Series([100, 200])) == expected


@pytest.mark.parametrize(
    "wrong",
    [
        {"variables": {"stage": ["no", "ok"]}},
        {"variables": ["age"]},
        {"options": "efron"},
        {"options": {"ties": range(10**30)}},
    ],
)
def test_a_definition_of_the_wrong_shape_is_a_study_error(wrong):
    with pytest.raises(sitefit.StudyError):
        cox_study(**wrong)


def test_a_path_in_place_of_a_study_is_named():
    for call in (sitefit.run, lambda study: sitefit.dry_run(study, {"a": ROWS})):
        with pytest.raises(sitefit.SetupError, match=r"Study\.load"):
            call("study.toml")


def test_missing_codes_reach_a_dataframe_as_they_do_a_file(warm_host, tmp_path):
    coded = ROWS.assign(age=ROWS.age.mask(ROWS.index < 5, -999))
    coded.to_csv(tmp_path / "rows.csv", sep=";", decimal=",", index=False)
    settings = {"missing": np.int64(-999), "decimal": ",", "delimiter": ";"}
    fit = sitefit.dry_run(cox_study(), {1: coded, 2: tmp_path / "rows.csv"}, read_settings=settings)
    assert (fit.n, fit.to_dict()["n_dropped"], fit.study.sites) == (390, 10, ("1", "2"))
    with pytest.raises(sitefit.SetupError, match="no setting `mising`"):
        sitefit.dry_run(cox_study(), {"a": coded}, read_settings={"mising": -999})


def test_a_dry_run_points_out_a_likely_missing_code(warm_host, capsys):
    coded = ROWS.assign(age=ROWS.age.mask(ROWS.index < 5, -999))
    sitefit.dry_run(cox_study(), {"a": ROWS, "b": coded}, progress=True)
    said = capsys.readouterr().err
    assert 'Site b: The lowest value in column "age" is -999' in said and "Site a" not in said


def test_a_dataframes_wholly_missing_rows_are_counted(warm_host):
    rows = ROWS[["age", "sex"]].copy()
    rows.iloc[10:20] = np.nan
    rows.iloc[10:15, 1] = " "
    analyses = {"all": {"method": "count"}, "mean": {"method": "summary", "formula": "~ age"}}
    found = sitefit.dry_run(sitefit.Study(title="t", analyses=analyses), {"north": rows})
    assert (found["all"].n, found["mean"].to_dict()["n_dropped"]) == (200, 10)
    assert list(rows) == ["age", "sex"]
