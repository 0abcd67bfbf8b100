"""Every heading and sentence of a report says what its numbers are."""

import docx
import openpyxl
import pytest

import sitefit
from sitefit._manuscript.assembly import assemble
from support.models import centres, visits
from support.plans import analysis, cox, curve, logistic, plan, summary, table
from tables.in_memory import results_of

ROWS = centres(3)
VARIABLES = {
    "age": {"label": "Age", "unit": "years"},
    "sex": {"label": "Sex", "levels": ["F", "M"]},
    "stage": {"label": "Stage", "levels": ["I", "II", "III"]},
    "treated": {"label": "1 = treated"},
    "chosen": {"label": "1 = had surgery"},
    "status": {"label": "1 = died"},
    "time": {"label": "Follow-up", "unit": "days"},
}


def results(analyses, rows=ROWS, **more):
    return results_of(plan(analyses, **{"variables": VARIABLES} | more), rows)


def report(analyses, rows=ROWS, **more):
    return assemble(results(analyses, rows, **more)._saved)


def forest(found):
    (figure,) = (each for each in found.figures if hasattr(each.content, "effects"))
    return figure


@pytest.mark.parametrize(
    ("label", "unit", "shown"),
    [
        ("Birth weight", "g", "Birth weight, g"),
        ("Immunoglobulin G", "g", "Immunoglobulin G, g"),
        ("Length of stay", "h", "Length of stay, h"),
        ("Time in hospital", "in", "Time in hospital, in"),
        ("Dose per kg", "g", "Dose per kg, g"),
        ("Birth weight (g)", "g", "Birth weight (g)"),
        ("Birth weight, g", "g", "Birth weight, g"),
        ("Weight in grams", "g", "Weight in grams"),
        ("Days of gestation", "days", "Days of gestation"),
    ],
)
def test_a_unit_is_shown_once(label, unit, shown):
    found = results(
        {"a": table("cost", quartiles=False)}, variables={"cost": {"label": label, "unit": unit}}
    )
    assert assemble(found._saved).tables[0].rows[0].label == shown
    assert f"cost: {shown}." in found.summary()


def test_each_finding_says_which_model_it_is_from_and_what_that_allows_for():
    analyses = {
        "primary": logistic("treated + age"),
        "fuller": logistic("treated + age + sex"),
        "crude": logistic("treated"),
    }
    leads, texts = zip(*report(analyses).findings, strict=True)
    assert [lead.split()[0] for lead in leads] == ["Crude", "Primary", "Fuller"]
    ends = [text.rpartition("events), ")[2] for text in texts]
    assert ends == ["unadjusted.", "adjusted for Age (years).", "adjusted for Age (years) and Sex."]


def test_two_models_of_one_subgroup_are_told_apart_in_the_forest():
    analyses = {
        "all": cox("treated"),
        "crude": cox("treated", "age > 60"),
        "fuller": cox("treated + sex", "age > 60"),
    }
    labels = [each.label for each in forest(report(analyses)).content.effects]
    assert labels == ["All patients", "Age > 60 years, crude", "Age > 60 years, fuller"]


@pytest.mark.parametrize(
    ("model", "other", "words"),
    [
        (cox("treated + strata(stage)"), cox("age"), "stratified by site and Stage"),
        (cox("treated"), cox("age"), "stratified by site"),
        (logistic("treated", site_intercepts=True), logistic("age"), "an intercept for each site"),
        (logistic("treated", weights="w"), logistic("age"), "weighted by w"),
    ],
)
def test_a_model_that_allows_for_something_is_not_called_unadjusted(model, other, words):
    found = report({"first": model, "second": other})
    (finding,) = (" ".join(each) for each in found.findings if "Treated" in each.text)
    assert words in finding and "unadjusted" not in finding
    headings = [span.text.split("\n")[0] for span in found.tables[0].spans]
    assert headings == (["Univariable"] if model == cox("treated") else ["Second", "First"])


def test_a_propensity_model_has_no_events():
    fitted = results({"who": analysis("propensity", "chosen ~ age + sex"), "a": cox("treated")})
    found, treated = assemble(fitted._saved), ROWS.chosen.sum()
    assert found.tables[0].spans[0].text.endswith(f"{treated} in the group “Had surgery”")
    events = [row.cells[found.flow.header.index("Events") - 1] for row in found.flow.rows[1:]]
    assert events == ["", str(ROWS.status.sum())]
    assert fitted["who"].to_dict()["n_treated"] == treated


@pytest.mark.parametrize(
    ("where", "words"),
    [
        ("time > 10", "landmark analysis"),
        ("age > 50 & 10 <= time", "landmark analysis"),
        ("status == 0 | time > 10", "by the follow-up time or the outcome"),
    ],
)
def test_rows_that_are_chosen_by_their_follow_up_are_no_subgroup(where, words):
    analyses = {"all": cox("treated"), "old": cox("treated", "age > 60")}
    found = report(analyses | {"late": cox("treated", where)})
    labels = [each.label for each in forest(found).content.effects]
    assert labels == ["All patients", "Age > 60 years"]
    (methods,) = (text for _, text in found.methods if "Follow-up" in text)
    assert words in methods and "this subgroup" not in methods


def test_a_landmark_of_a_yes_or_no_outcome_is_no_subgroup_either():
    late = logistic("treated", "time > 10")
    found = report({"time": cox("age"), "all": logistic("treated"), "late": late})
    assert not found.figures and "(landmark: Follow-up > 10 days)" in found.tables[-1].title


def test_risks_at_the_means_are_not_given_as_each_arms():
    model = analysis("parametric-survival", "Surv(time, status) ~ treated + age", times=[20])
    fitted = results({"a": model})
    found = assemble(fitted._saved)
    for exhibit in (found.tables[1], found.figures[0]):
        assert "for one patient at the means of the other terms" in exhibit.title
        assert "Age, years at its mean. It is not the risk of a group" in exhibit.notes[0]
    for view in (fitted.summary(), fitted._repr_html_()):
        assert "with age at its mean. They are not the risks of a group" in view


def test_a_table_of_repeated_rows_is_headed_with_patients_and_calls_its_rows_rows(warm_host):
    rows = visits(1)
    analyses = {
        "table1": table("score", by="treated == 1", quartiles=False),
        "means": summary("dose"),
    }
    fitted = sitefit.dry_run(plan(analyses, variables={}, patient="pid"), {"only": rows})
    first = assemble(fitted._saved).tables[0]
    controls = rows[rows.treated == 0]
    sizes = [f"{each.pid.nunique()} patients ({len(each)} rows)" for each in (rows, controls)]
    assert [text.split("\n")[1] for text in first.header[1:3]] == sizes
    assert "Each count is of rows" in first.notes[1]
    for each in fitted.values():
        assert "(of 120 patients)" in each.summary() and "Each count is of rows" in each.summary()


def test_each_title_has_the_name_of_its_analysis_in_every_format(tmp_path):
    analyses = {
        "lab_values": table("age + marker + cost", quartiles=False),
        "overall_survival": curve("sex", times=[10, 30]),
        "per_protocol": cox("treated"),
        "who_had_it": analysis("propensity", "chosen ~ age"),
        "old_score": analysis("validation", "response ~ I(-3 + 0.04 * age)"),
        "type_of_stage": analysis("multinomial", "stage ~ age"),
        "costs": summary("cost"),
        "table_9": logistic("age"),
    }
    fitted = results(analyses)
    found = assemble(fitted._saved)
    names = {name.replace("_", " ").capitalize() for name in analyses} - {"Table 9"}
    assert {each.title.split(" — ")[0] for each in found.exhibits} == {*names, "Analysis table_9"}
    for name in ("report.docx", "tables.xlsx"):
        fitted.report(tmp_path / name)
    paragraphs = [each.text for each in docx.Document(tmp_path / "report.docx").paragraphs]
    cells = [sheet["A1"].value for sheet in openpyxl.load_workbook(tmp_path / "tables.xlsx")]
    for texts in (paragraphs, cells):
        assert any("Per protocol — Died: hazard ratios" in text for text in texts)
