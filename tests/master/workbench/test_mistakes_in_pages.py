"""The workbench shows all of a plan's mistakes at once."""

from sitefit._master import Master

PLAN = """\
version = 2
title = "Slips"
[variables]
age = { lable = "Age" }
[analyses.a]
method = "glm"
formula = "y ~ lg(x)"
options = { "<b>" = 1 }
"""


def test_a_file_that_is_opened_has_each_mistake_on_a_line(workbench):
    Master.create("Study lead")
    page = workbench.upload("/studies", {"plan.toml": PLAN.encode()}).body
    assert "There are 3 mistakes." in page and "<b>" not in page
    _, first, second, third = page.split("<br>")
    assert "lable" in first and "Correct it." in first and "lg()" in second and "&lt;b&gt;" in third


def test_a_model_that_is_being_typed_shows_each_mistake(workbench):
    Master.create("Study lead")
    form = {"method": "glm", "formula": "y ~ lg(x) + sqr(z)", "options": "famly = 1"}
    page = workbench.post("/define/check", form).text
    assert all(word in page for word in ("lg()", "sqr()", "famly"))


def test_the_builder_shows_each_mistake_of_an_analysis_and_refuses_a_probability(workbench):
    Master.create("Study lead")
    sound = (
        'version = 2\ntitle = "T"\ndisclosure = "pooled"\n[variables]\nrisk = { range = [0, 1] }\n'
    )
    sound += '[analyses.a]\nmethod = "count"\n'
    stored = workbench.upload("/studies", {"plan.toml": sound.encode()}).headers["Location"]
    draft = workbench.post(f"{stored}/edit").headers["Location"].removesuffix("/analyses")

    def problem(method, formula):
        reply = workbench.submit(f"{draft}/analysis?method={method}", {"formula": formula})
        return " ".join(reply.problems.values())

    said = problem("glm", "y ~ lg(x) + sqr(z)")
    assert "lg()" in said and "sqr()" in said
    assert 'scale = "probability"' in problem("validation", "y ~ risk")
