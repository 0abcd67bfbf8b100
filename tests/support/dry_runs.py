"""Dry runs that end in every way. As a script it prints how, so that two systems can be compared.

Its argument is a folder to write to.
"""

import json
import os
import re
import sys
import threading
import warnings
from pathlib import Path

import sitefit
from sitefit._lab.synthetic import hospitals

ROWS = hospitals(with_tiny=True)
TWO = {name: ROWS[name] for name in ("north", "river")}
LEVELS = {"sex": {"levels": ["F", "M"]}, "stage": {"levels": ["I", "II", "III"]}}


def cox(terms, where=""):
    return {"method": "cox", "formula": f"Surv(time, status) ~ {terms}", "where": where}


def single(terms, rows=TWO, where="", **more):
    study = sitefit.Study(title="Étude ≥ 1", variables=LEVELS, **cox(terms, where))
    return sitefit.dry_run(study, rows, **more)


def plan(disclosure, **analyses):
    return sitefit.Study(title="A plan", variables=LEVELS, disclosure=disclosure, analyses=analyses)


def predicted(folder):
    fit = single("age + sex + stage")
    names = sorted(path.name for path in fit.export(folder / "report"))
    return fit.to_dict(), fit.predict(ROWS["hill"]).tolist(), names


def pooled(_):
    study = plan("pooled", adjusted=cox("age + treated + sex"), few=cox("age", "age >= 90"))
    with sitefit.local_sites(study, ROWS) as lab:
        first = lab.run()
        lab.study.add("men", **cox("treated", 'sex == "M"'))
        lab.study.add("oldest", **cox("treated", "age >= 90"))
        return first.to_dict(), lab.run(only=["men", "oldest"]).to_dict()


STRUCK = plan("site", adjusted=cox("age + sex"), few=cox("age", "age >= 85"))
CASES = {
    "predicted": predicted,
    "pooled": pooled,
    "struck": lambda _: sitefit.dry_run(STRUCK, TWO).to_dict(),
    "too few rows": lambda _: single("age", ROWS),
    "strict": lambda _: single("age + stage", {"a": ROWS["north"].head(45)}, policy="strict"),
    "bad value": lambda _: single("age", {"c:d/Łódź": ROWS["north"].assign(age="żółw")}),
    "no events": lambda _: single(
        "age", {"a": ROWS["north"].assign(status=0)}, waive=["events", "cell"]
    ),
}


def outcomes(folder):
    found = {}
    for name, case in CASES.items():
        try:
            found[name] = case(folder)
        except sitefit.SitefitError as error:
            found[name] = [type(error).__name__, error.code, str(error)]
    # An id covers the sites' keys, which are new each time.
    return json.loads(re.sub(r'"study_id": "\w+"', '"study_id": ""', json.dumps(found)))


if __name__ == "__main__":
    environment = dict(os.environ)
    warnings.simplefilter("error", RuntimeWarning)
    print(json.dumps(outcomes(Path(sys.argv[1]))))

    assert environment.items() <= os.environ.items()
    assert "sitefit._lab.in_process" in sys.modules
    for thread in set(threading.enumerate()) - {threading.main_thread()}:
        thread.join(60)
        assert not thread.is_alive(), thread.name
    try:
        warnings.warn("the caller's own", RuntimeWarning, stacklevel=1)
    except RuntimeWarning:
        pass
    else:
        raise AssertionError("The caller's warnings were silenced.")
