"""Plans on real local sites."""

import tomllib
from contextlib import contextmanager

import numpy as np
import pandas as pd

from sitefit import Study
from sitefit._lab.sites import Consortium, consortium
from sitefit_protocol.errors import SitefitError
from sitefit_runtime.profiles import built_in_text
from support import fitting
from support.sites import LEVELS, add_frames, run


def analysis(method, formula="", where="", **options):
    return {"method": method, "formula": formula, "where": where, "options": options}


def cox(terms, where="", **options):
    return analysis("cox", f"Surv(time, status) ~ {terms}", where, **options)


def logistic(terms, where="", **options):
    return analysis("glm", f"response ~ {terms}", where, family="binomial", **options)


def summary(terms, where="", **options):
    return analysis("summary", f"~ {terms}", where, **options)


def table(terms, where="", **options):
    return analysis("table", f"~ {terms}", where, **options)


def curve(groups="1", where="", outcome="Surv(time, status)", **options):
    return analysis("survival-curve", f"{outcome} ~ {groups}", where, estimator="exact", **options)


def plan(analyses, disclosure="pooled", **more):
    more = {"title": "A paper", "variables": LEVELS} | more
    return Study(analyses=analyses, disclosure=disclosure, **more)


def allowing_every_digit(policy, folder):
    """The path of a copy of that built-in profile, under which any plan can be approved."""
    text = built_in_text(policy).replace("refuse_every_digit = true", "refuse_every_digit = false")
    (path := folder / f"{policy}.toml").write_text(text)
    return str(path)


def cut(rows, *sizes):
    """By site, in the order of their names. The last has the rest."""
    ends = [0, *np.cumsum(sizes), len(rows)]
    return {chr(ord("a") + n): rows[ends[n] : ends[n + 1]] for n in range(len(sizes) + 1)}


def centres_of(folder):
    """The rows of each centre of a reference paper."""
    declared = tomllib.loads((folder / "plan.toml").read_text())["variables"]
    levels = {name: str for name, each in declared.items() if "levels" in each}
    return [
        pd.read_csv(path, dtype=levels, keep_default_na=False, na_values=["", "NA"])
        for path in sorted(folder.glob("site-*.csv"))
    ]


@contextmanager
def members(frames, choices=None, host=None):
    """Sites that hold these rows, and have confirmed a roster of them all."""
    with consortium(frames, choices, host=host) as parties:
        add_frames(parties, frames)
        parties.confirm_roster()
        yield parties


@contextmanager
def across_hosts(frames, host):
    """Like `members`, but only the last site runs on that host."""
    *usual, last = frames
    with consortium(usual) as some, consortium([last], master=some.master, host=host) as other:
        parties = Consortium(some.master, [*some.sites.values(), other.sites[last]])
        add_frames(parties, frames)
        parties.confirm_roster()
        yield parties


def in_memory(study, name, frames):
    """The analysis as a single study with no rules, by the code that is tested against R."""
    task = study._spec.task(name)
    frames = {site: rows.assign(centre=site) for site, rows in sorted(frames.items())}
    centres = {"centre": {"levels": list(frames)}} if "site()" in task.formula else {}
    spec = fitting.study(
        task.method,
        task.formula.replace("site()", "centre"),
        where=" & ".join(f"({each})" for each in task.filters),
        variables=study._spec.to_dict().get("variables", {}) | centres,
        sites=len(frames),
        **task.options,
    )
    method = fitting.method_of(spec)
    return fitting.fit(spec, [rows for rows in frames.values() if _has_rows(method, rows)], None)


def _has_rows(method, rows):
    table = fitting.table(rows, method.needs)
    return method.formula.selection.frame(table, may_be_empty=True).rows > 0


def require_pooled_answers(results, study, frames):
    """`results` are plain, by name."""
    for name, found in results.items():
        expected = in_memory(study, name, frames)
        for key in {"n", "coef", "se", "d"} & found.keys():
            values = np.array(found[key], dtype=float)
            np.testing.assert_allclose(values, expected.array(key), rtol=1e-8, err_msg=name)


def require_rounded_pooled_answers(results, study, frames):
    """Each number is the multiple of its step that is nearest to the pooled one."""
    for name, found in results.items():
        expected = in_memory(study, name, frames)
        assert found["n"] == expected["n"]
        for key in ("coef", "se"):
            steps = np.array(found["rounding"][key])
            nearest = np.rint(expected.array(key) / steps) * steps
            np.testing.assert_allclose(found[key], nearest, rtol=1e-8, err_msg=name)


def follow_up(parties, study, definition):
    """Its result, or the error in its place. The `study` is left as it is."""
    longer = Study._of(study._spec).add("further", **definition)
    try:
        return run(parties, longer, only=["further"])["further"]
    except SitefitError as error:
        return error


def rules_of(results):
    return {name: error.code for name, error in results.errors.items()}
