"""A study with several mistakes shows them all at once, and none that only follows from another."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from sitefit import Study, StudyError
from support import every_method
from support.plans import analysis, cox, logistic, plan, table
from support.sites import command

MISTAKEN = """\
version = 2
title = "Many slips"
disclosure = "poold"
descripton = "Why"
where = "age >= 18 & mean(age) > 1"

[variables]
age = { lable = "Age" }
sex = { levels = ["F"], unit = 3 }
stage = { levels = ["I", "II"] }

[analyses.first]
method = "coxph"
formula = "Surv(time, status) ~ treated + sqr(dose)"

[analyses.second]
method = "cox"
formula = "Surv(time, status) ~ lg(marker) + tt(dose) + I(sex == 'M')"
where = "stage == 'IV' | stage == 'V'"
options = { ties = "efrom", robust = "yes", wieghts = "w" }

[analyses.third]
method = "glm"
formula = "response ~ treated +"
subset = "dose > 1"

[analyses."the fourth"]
method = "cox"
formula = "status ~ treated"

[analyses.sound]
method = "validation"
formula = "response ~ I(-1 + dose)"
"""
WORDS = [
    *("poold", "descripton", "lable", "needs 2 to", "`unit`", "subset", "the fourth"),
    *("mean()", "coxph", "sqr()", "'IV'", "'V'", "lg()", "tt()", "efrom", "robust", "wieghts"),
    *("Analysis third: In the formula", "Analysis the_fourth: In the formula"),
]


def mistakes(make, *arguments, **more):
    with pytest.raises(StudyError) as raised:
        make(*arguments, **more)
    heading, *lines = str(raised.value).split("\n")
    return lines or [heading]


def require_one_line_each(lines, words):
    assert len(lines) == len(words), "\n".join(lines)
    for word, line in zip(words, lines, strict=True):
        assert word in line, "\n".join(lines)


def test_the_library_lists_the_head_the_variables_and_each_analysis(tmp_path):
    (tmp_path / "plan.toml").write_text(MISTAKEN)
    require_one_line_each(mistakes(Study.load, tmp_path / "plan.toml"), WORDS)


def test_the_command_gives_each_a_line(tmp_path):
    (tmp_path / "plan.toml").write_text(MISTAKEN)
    said = command("sitefit", "status", tmp_path / "plan.toml", ok=False).stderr.splitlines()
    assert said[0] == f"Error: There are {len(WORDS)} mistakes."
    require_one_line_each(said[1:], WORDS)


def test_a_single_study_and_an_added_analysis_list_theirs():
    wrong = {"formula": "y ~ lg(x)", "where": "sd(x) > 1", "options": {"famly": "poisson"}}
    words = ["sd()", "lg()", "famly"]
    require_one_line_each(mistakes(Study, title=" ", method="glm", **wrong), ["title", *words])
    require_one_line_each(mistakes(plan({"a": cox("age")}).add, "b", method="glm", **wrong), words)


@pytest.mark.parametrize(
    ("analyses", "more", "words"),
    [
        (  # the cohort's mistake is not that of each analysis
            {"a": cox("age"), "b": cox("sex")},
            {"where": "lg(age) > 1", "title": ""},
            ["title", "lg()"],
        ),
        (  # a factor can be the outcome of the family that was meant
            {"a": analysis("glm", "sex ~ age", family="binomal", link="logit", robust=3)},
            {},
            ["binomal", "robust"],
        ),
        (  # an analysis that uses a mistaken one has no mistake of its own
            {
                "a": analysis("propensity", "treated ~ lg(age)", trim=3),
                "b": cox("x", propensity="a"),
            },
            {},
            ["Analysis a: In the formula", "Analysis a: The option `trim`"],
        ),
        (
            {"a": {"formula": "treated ~ lg(age)"}, "b": cox("treated", propensity="a")},
            {},
            ["`method`", "lg()"],
        ),
        (  # how a variable is used is not judged while its levels are wrong
            {"a": table("age + lg(x)", 'arm == "B"', by="arm")},
            {"variables": {"arm": {"level": ["A", "B"], "event": "B"}}},
            ["`level`", "lg()"],
        ),
        (
            {"a": analysis("ordinal", "age ~ sex", robust="no"), "b": logistic("age", link="lg")},
            {},
            ["robust", "Analysis a: In the formula", "link"],
        ),
    ],
)
def test_what_only_follows_from_a_mistake_is_not_listed(analyses, more, words):
    require_one_line_each(mistakes(plan, analyses, **more), words)


def test_no_sound_analysis_is_blamed_beside_a_mistaken_one():
    analyses = every_method.ANALYSES | {"x": cox("lg(age)"), "y": cox("age", ties="no")}
    found = mistakes(plan, analyses, variables=every_method.VARIABLES)
    require_one_line_each(found, ["Analysis x", "Analysis y"])


def test_each_follow_up_that_asks_too_much_is_listed(tmp_path):
    follow_ups = (
        f'[follow_ups.{name}]\nmethod = "glm"\nformula = "y ~ {name}"\n' for name in ("u", "v")
    )
    head = 'version = 2\ntitle = "T"\n[analyses.a]\nmethod = "glm"\nformula = "y ~ x"\n'
    (tmp_path / "plan.toml").write_text(head + "".join(follow_ups))
    require_one_line_each(
        mistakes(Study.load, tmp_path / "plan.toml"), ["Analysis u", "Analysis v"]
    )


@pytest.mark.parametrize(
    ("head", "words"),
    [
        ('digits = "all"\nversion = 3', []),
        ("version = 3\ndigits = 4", ['`digits` is "all"']),
        ('version = 2\ndigits = "all"', ["`digits` needs version = 3"]),
    ],
)
def test_digits_are_judged_by_the_plans_version(tmp_path, head, words):
    wrong = '[analyses.a]\nmethod = "coxph"\n[analyses.b]\nmethod = "glm"\nformula = "y ~ lg(x)"'
    (tmp_path / "plan.toml").write_text(f'{head}\ntitle = "T"\n{wrong}')
    require_one_line_each(mistakes(Study.load, tmp_path / "plan.toml"), [*words, "coxph", "lg()"])


def test_a_line_break_in_a_users_text_starts_no_line():
    found = mistakes(plan, {"a": cox("age", **{"x\n3. Forged": 1}), "b": cox("lg(age)")})
    require_one_line_each(found, ["x\\n3. Forged", "lg()"])


def test_r_is_told_of_each_faulty_column_and_each_other_mistake():
    analyses = {
        "a": analysis("glm", "y ~ agee + sexx + seen", family="binomal()"),
        "b": analysis("glm", "y ~ +"),
        "c": analysis("count", where="y > lg(2)"),
    }
    request = {
        "call": "plan",
        "version": 1,
        "definition": {"title": "T", "analyses": analyses},
        "example": [{"name": "y", "kind": "number"}, {"name": "seen", "kind": "date"}],
    }
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([Path(sys.executable).with_name("sitefit"), "for-r"], **pipes) as asked:
        print(json.dumps(request), file=asked.stdin, flush=True)
        said = json.loads(asked.stdout.readline())["error"]
    words = ["agee", "sexx", "holds dates", "binomal", "Analysis b", "In `subset`, lg()"]
    require_one_line_each(said["cause"].split("\n")[1:], words)
