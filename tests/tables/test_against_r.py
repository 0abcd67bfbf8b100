"""Tables and exact curves over sites of very unequal size, against R on the pooled rows."""

import json
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose

from support import screening
from support.fitting import patients
from support.needs import program
from support.plans import analysis, curve, cut, plan, table

ROWS = patients(seed=4, rows=900)
ROWS.loc[::41, "marker"] = np.nan
ROWS.loc[::29, "sex"] = None
ROWS["site"] = np.searchsorted([1, 3, 300], ROWS.index, side="right")
ROWS["years"] = ROWS.time / 365.25
ROWS["exact"] = ROWS.time - np.linspace(0, 0.9, 900)
ROWS["near"] = ROWS.time * (1 + 1e-12 * (np.arange(900) % 7))
ROWS["ending"] = ROWS.status * (1 + ROWS.response + ROWS.response * ROWS.treated)
ROWS["skewed"] = ROWS.marker**3 * (ROWS.visits > 1)
ROWS["stamp"] = 1.7e9 + ROWS.cost
SITES = list(cut(ROWS, 1, 2, 297).values())
NUMBERS = ["age", "marker", "visits", "skewed", "stamp", "I(time - start)", "I(-log(w))"]
TIMES = [5, 12, 30, 55]
CURVES = {
    "ties": ("Surv(time, status)", TIMES, "log"),
    "no ties": ("Surv(exact, status)", TIMES, "log-log"),
    "near ties": ("Surv(near, status)", [5.5, 30.5], "log"),
    "fractions": ("Surv(years, status)", [time / 365.25 for time in TIMES], "log"),
    "late entry": ("Surv(start, exact, status)", TIMES, "log"),
}

SCRIPT = """
suppressMessages({library(survival); library(cmprsk); library(jsonlite)})
asked <- fromJSON(commandArgs(TRUE)[1], simplifyDataFrame = FALSE)
d <- read.csv(asked$rows, na.strings = "")
number <- function(term) {
  x <- as.numeric(eval(str2lang(term), d))
  of <- function(v) c(mean(v <- na.omit(v)), sd(v), quantile(v, 1:3 / 4))
  list(columns = unname(c(list(of(x)), lapply(split(x, d$stage), of))),
       p = oneway.test(x ~ d$stage)$p.value)
}
level <- function(name) chisq.test(table(d[[name]], d$stage), correct = FALSE)$p.value
curve <- function(each) {
  fit <- survfit(as.formula(paste(each$outcome, "~ stage")), d, conf.type = each$scale)
  at <- summary(fit, times = each$times)
  half <- quantile(fit, 0.5)
  test <- function(more) {
    formula <- as.formula(paste(each$outcome, "~ stage", more))
    # survdiff takes no late entry. With no ties, the score test is the same statistic.
    if (grepl("start", each$outcome)) coxph(formula, d, ties = "breslow", iter.max = 0)$score
    else survdiff(formula, d)$chisq
  }
  list(survival = at$surv, se = at$std.err, lower = at$lower, upper = at$upper, at_risk = at$n.risk,
       median = c(half$quantile), median_lower = c(half$lower), median_upper = c(half$upper),
       logrank = test(""), stratified_logrank = test("+ strata(site)"))
}
incidence <- function(cause) {
  at <- summary(survfit(Surv(time, factor(ending)) ~ stage, d), times = asked$times)
  late <- summary(survfit(Surv(start, time, factor(ending)) ~ stage, d, id = seq_len(nrow(d))),
                  times = asked$times)
  list(incidence = at$pstate[, cause + 1], se = at$std.err[, cause + 1],
       lower = at$lower[, cause + 1], upper = at$upper[, cause + 1],
       late = late$pstate[, cause + 1],
       gray = cuminc(d$time, d$ending, d$stage)$Tests[cause, "stat"],
       logrank = survdiff(Surv(time, ending == cause) ~ stage, d)$chisq)
}
cat(toJSON(list(numbers = lapply(asked$numbers, number),
                levels = lapply(c("sex", "treated"), level),
                curves = lapply(asked$curves, curve), causes = lapply(1:2, incidence)),
           digits = I(17), auto_unbox = TRUE, na = "null"))
"""


@pytest.fixture(scope="module")
def in_r(tmp_path_factory):
    folder = tmp_path_factory.mktemp("r")
    ROWS.to_csv(folder / "rows.csv", index=False)
    curves = {
        name: dict(zip(("outcome", "times", "scale"), e, strict=True)) for name, e in CURVES.items()
    }
    asked = {"rows": str(folder / "rows.csv"), "numbers": NUMBERS, "curves": curves, "times": TIMES}
    (folder / "asked.json").write_text(json.dumps(asked))
    (folder / "script.R").write_text(SCRIPT)
    command = [program("Rscript", "r-base-core"), folder / "script.R", folder / "asked.json"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def run(definition):
    """With the rules waived that hide entries, so that every one can be compared."""
    return screening.outcome(
        plan({"a": definition}), "a", SITES, waived=("cell", "events", "leverage")
    )


def along(found, key):
    return np.ravel(np.array([each[key] for each in found["curves"]], dtype=float))


def test_a_table(in_r):
    found = run(table(" + ".join([*NUMBERS, "sex", "treated"]), by="stage"))
    for name, expected in zip(NUMBERS, in_r["numbers"], strict=True):
        for group, (mean, sd, *quartiles) in zip(found["groups"], expected["columns"], strict=True):
            ours = group["variables"][name]
            assert_allclose([ours["mean"], ours["sd"]], [mean, sd], rtol=1e-9, err_msg=name)
            ours = [ours[key] for key in ("q1", "median", "q3")]
            assert_allclose(ours, quartiles, rtol=0, atol=sd / 2000, err_msg=name)
            is_coarse = name in ("age", "visits", "I(time - start)")
            assert_allclose(ours, quartiles, rtol=1e-12 if is_coarse else 1e-4, err_msg=name)
        assert found["p"][name] == pytest.approx(expected["p"], rel=1e-6)
    assert_allclose([found["p"]["sex"], found["p"]["treated"]], in_r["levels"], rtol=1e-9)
    overall = found["groups"][0]["variables"]
    assert (found["n"], overall["marker"]["missing"], overall["sex"]["missing"]) == (900, 22, 32)
    assert overall["treated"]["counts"] == np.bincount(ROWS.treated).tolist()


@pytest.mark.parametrize("name", CURVES)
def test_a_curve(name, in_r):
    outcome, times, scale = CURVES[name]
    found = run(curve("stage", outcome=outcome, times=times, conf_type=scale))
    for key, expected in in_r["curves"][name].items():
        ours = found[key]["statistic"] if "logrank" in key else along(found, key)
        if key == "at_risk" and name == "late entry":
            # R gives the number at the next time that anything happens, with any who enter first.
            expected = [
                ((r.start < t) & (r.exact >= t)).sum()
                for _, r in ROWS.groupby("stage")
                for t in times
            ]
        assert_allclose(ours, np.array(expected, dtype=float), rtol=1e-9, err_msg=key)


@pytest.mark.parametrize("cause", [1, 2])
def test_cumulative_incidence(cause, in_r):
    def incidence(outcome):
        return run(analysis("cumulative-incidence", f"{outcome} ~ stage", times=TIMES, cause=cause))

    found, expected = incidence("Surv(time, ending)"), in_r["causes"][cause - 1]
    for key in ("incidence", "se", "lower", "upper"):
        assert_allclose(along(found, key), expected[key], rtol=1e-9, err_msg=key)
    for key in ("gray", "logrank"):
        assert found[key]["statistic"] == pytest.approx(expected[key], rel=1e-9)
    late = incidence("Surv(start, time, ending)")
    assert_allclose(along(late, "incidence"), expected["late"], rtol=1e-9)
    assert "gray" not in late.outcome.values
