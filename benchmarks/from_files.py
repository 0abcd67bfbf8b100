"""From four CSV files to the answer, approval included, beside R on the same files."""

import json
import statistics

from measure import COX, ROWS, cohort, faster, in_r, names, require_same, site_files, timed

import sitefit
from sitefit._lab.sites import consortium
from sitefit_protocol.sources import Source
from support.plans import analysis, cox, curve, plan, table
from support.sites import approved, command, run

REPEATS = 5
MODELS = {
    "crude": (["x1"], ""),
    "adjusted": (names(20), ""),
    "interaction": (["x1 * x2", *names(10)[2:]], ""),
    "subgroup": (names(20), "x2 > 0"),
}


def paper():
    analyses = {
        "table": table(" + ".join(names(9)[1:]), by="x1 > 0"),
        "curve": curve("I(x1 > 0)", times=[365, 730, 1825]),
    }
    for name, (terms, where) in MODELS.items():
        terms = " + ".join(terms)
        analyses[f"cox_{name}"] = cox(terms, where)
        analyses[f"glm_{name}"] = analysis("glm", f"y ~ {terms}", where, family="binomial")
    return plan(analyses, variables={})


def figures(folder):
    files = site_files(cohort(ROWS, 20), folder / "files")
    work, peer = "Four CSV files to a Cox fit", "`fread` + `coxph.fit`"
    yield from _beside_r(COX, files, folder, REPEATS, work, peer, times=2)
    work, peer = "Those files to a plan of ten analyses", "the same in R"
    yield from _beside_r(paper(), files, folder, 1, work, peer, times=5)


def _beside_r(study, files, folder, repeats, work, peer, times):
    study.save(folder / "study.toml")
    tries = []
    for _ in range(repeats):
        with timed() as theirs:
            r = in_r("from_files.R", "paper" if study.analyses else "cox", *files.values())
        with timed() as ours:
            done = command("sitefit", "dry-run", folder / "study.toml", *files.values(), "--json")
        _require_as_r(json.loads(done.stdout), r)
        tries.append((ours.seconds, theirs.seconds, _on_running_sites(study, files), r["seconds"]))
    whole, r_whole, working, r_working = map(statistics.median, zip(*tries, strict=True))
    yield faster(f"{work}: both commands, start to end", whole, peer, r_whole, times)
    yield faster("the same, with the sites and R already running", working, peer, r_working, times)


def _on_running_sites(study, files):
    with consortium(files) as parties:
        parties.confirm_roster()
        with timed() as watch:
            parties.at_each_site(
                lambda site: site.steward.add_source("data", Source(location=str(files[site.name])))
            )
            found = run(parties, approved(parties, study), timeout=300)
    if isinstance(found, sitefit.Results) and found.errors:
        raise SystemExit(f"The plan did not finish: {dict(found.errors)}")
    return watch.seconds


def _require_as_r(ours, r):
    if "coef" in r:
        require_same(ours["coef"], r["coef"], 1e-8, "coxph.fit")
        return
    ours = ours["analyses"]
    for name in (f"{method}_{model}" for method in ("cox", "glm") for model in MODELS):
        require_same(ours[name]["coef"], r[name], 1e-8, f"R's {name}")
    require_same(ours["table"]["groups"][0]["variables"]["x2"]["mean"], r["mean"], 1e-12, "mean")
    survival = [each for group in ours["curve"]["curves"] for each in group["survival"]]
    require_same(survival, r["survival"], 1e-10, "survfit")
