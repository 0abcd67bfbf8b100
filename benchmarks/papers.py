"""The reference papers: their requests to each site, and their dry runs beside release 9030c99."""

import json
import subprocess
from contextlib import contextmanager

from measure import Figure, at_most, faster, require_same, timed

import sitefit
from support.fitting import patients
from support.needs import ROOT
from support.plans import centres_of, cox, cut, members, plan, table
from support.relay import relayed
from support.sites import BIN, approved, run, upload

PAPERS = ROOT.parent / "shared" / "papers"
RELEASE = ROOT / ".venv-release-9030c99" / "bin"
BEYOND_THE_FITS = 20  # requests, for the opening, the screening and the last conclusion
ROUND_TRIP = 0.1
HANDSHAKES = 2  # round trips, of TCP and of TLS


def figures(folder):
    yield _one_more_model()
    yield _monthly_reruns()
    if PAPERS.exists():
        yield from map(_requests, sorted(PAPERS.glob("*/plan.toml")))
        yield from _distant("gusto")
        yield from map(_beside_the_release, ("opt", "tcga"))


@contextmanager
def _sites_of(paper):
    centres = centres_of(PAPERS / paper)
    with members({f"site{n:02}": rows for n, rows in enumerate(centres)}) as parties:
        yield parties


def _requests_to_a_site(parties):
    """The most that any site got. Among many sites, the adder's requests for sums are left out."""
    return max(
        sum(row.requests for row in site.steward.log.rows() if row.run and row.action != "sum")
        for site in parties.sites.values()
    )


def _longest_chain(study, results, refused=()):
    """The rounds of the longest fit, together with those of any fits that it needs first."""
    if results.errors.keys() - refused:
        raise SystemExit(f"The plan did not finish: {dict(results.errors)}")
    tasks = map(study._spec.task, results)
    return max(sum(results[each.name].rounds for each in (*t.chain, t)) for t in tasks)


def _count(work, count, most, beside=""):
    return Figure(work, str(count), beside, "", f"at most {most}", count <= most)


def _requests(file):
    expected = json.loads(file.with_name("expected.json").read_text())
    refused = [name for name, each in expected.items() if {"refused", "may_refuse"} & each.keys()]
    with _sites_of(file.parent.name) as parties:
        study = approved(parties, sitefit.Study.load(file))
        chain = _longest_chain(study, run(parties, study, timeout=300), refused)
        requests = _requests_to_a_site(parties)
    work = f"Requests to each site: {file.parent.name}, {len(study.analyses)} analyses"
    return _count(work, requests, chain + BEYOND_THE_FITS, f"its longest chain of fits {chain}")


def _one_more_model():
    with members(cut(patients(0, 1000), 300, 300)) as parties:
        models = {"first": cox("treated + age"), "more": cox("treated + age + sex + stage")}
        study = approved(parties, plan(models))
        run(parties, study, only=["first"])
        before = _requests_to_a_site(parties)
        rounds = run(parties, study, only=["more"])["more"].rounds
        requests = _requests_to_a_site(parties) - before
    return _count(
        "Requests for one more Cox model, 1,000 patients", requests, 15, f"its fit {rounds}"
    )


def _monthly_reruns():
    """Each of three sites gains 30 patients a month. The first month has no run to compare with."""
    registries, sent = {name: patients(seed, 600) for seed, name in enumerate("abc")}, {}
    analyses = {"table": table("age + stage", by="sex"), "model": cox("treated + age + sex")}
    with members({name: rows[:400] for name, rows in registries.items()}) as parties:
        study, log = approved(parties, plan(analyses)), parties.sites["a"].steward.log
        for month in range(6):
            for name, site in parties.sites.items() if month else ():
                upload(site, registries[name][: 400 + 30 * month])
                site.steward.refresh(study.id)
                site.steward.top_up(study.id, 1000, "A month has passed")
            before = log.head().seq
            _longest_chain(study, run(parties, study))  # which requires every result
            sent[month] = sum(row.numbers for row in log.rows(before))
    work = "Numbers that a site sends for a plan, after five monthly refreshes"
    return at_most(work, f"{sent[5]:,}", f"after one {sent[1]:,}", sent[5] / sent[1], 1.1)


def _distant(paper):
    """A run's requests to a site follow one another, so each is one round trip."""
    seconds, fits = {}, []
    for distance in (0.0, ROUND_TRIP):
        with _sites_of(paper) as parties, relayed(parties) as relays:
            study = approved(parties, sitefit.Study.load(PAPERS / paper / "plan.toml"))
            for relay in relays.values():
                relay.delay = distance / 2
            with timed() as watch:
                results = run(parties, study, timeout=300)
            trips = _requests_to_a_site(parties) + HANDSHAKES
        seconds[distance] = watch.seconds
        fits.append(results["adjusted"].to_dict()["coef"])
    require_same(*fits, 0, "the undelayed run")
    chain, near, far = _longest_chain(study, results), seconds[0.0], seconds[ROUND_TRIP]
    work = f"Round trips of {paper}, with its sites 100 ms away"
    yield _count(work, trips, chain + BEYOND_THE_FITS, f"its longest chain of fits {chain}")
    added = f"{(far - near) / ROUND_TRIP:.0f} round trips more"
    yield Figure("the time of that run", f"{far:.1f} s", f"undelayed {near:.1f} s", added)


def _beside_the_release(paper):
    files = [PAPERS / paper / "plan.toml", *sorted((PAPERS / paper).glob("site-*.csv"))]
    seconds, rows = [], []
    for commands in (BIN, RELEASE):
        with timed() as watch:
            dry_run = [commands / "sitefit", "dry-run", *files, "--json"]
            done = subprocess.run(dry_run, capture_output=True, check=True)
        seconds.append(watch.seconds)
        rows.append([each["n"] for each in json.loads(done.stdout)["analyses"].values()])
    require_same(*rows, 0, "the release's numbers of rows")
    work = f"A dry run of {paper}, {len(files) - 1} sites"
    return faster(work, seconds[0], "release 9030c99", seconds[1], times=4)
