"""Small data, where round trips are all there is to pay."""

import json
import statistics
from collections import Counter

from measure import Figure, at_most, require_same, seconds, timed

import sitefit
from sitefit._lab.sites import consortium
from support.needs import ROOT
from support.plans import centres_of, members
from support.relay import relayed
from support.sites import add_patients, approved, cox_study, run

ROUND_TRIP = 0.1
REPEATS = 5
LONG_TRIP = 2.0  # so long that the sites, which share two cores, hardly wait for each other


def figures(folder):
    yield from _paper()
    yield _distant()
    yield from _distant_paper()


def _paper():
    case = ROOT.parent / "shared" / "cases" / "paper-cox"
    if not case.exists():
        return
    study, times = sitefit.Study.load(case / "study.toml"), []
    for _ in range(REPEATS):
        with (
            sitefit.local_sites(study, {p.stem: p for p in case.glob("site-*")}) as lab,
            timed() as watch,
        ):
            fit = lab.run(progress=False)
        times.append(watch.seconds)
    expected = json.loads((case / "expected.json").read_text())
    require_same(fit.to_dict()["coef"], expected["coef"], 1e-9, "the published fit")
    took = statistics.median(times)
    yield Figure(
        f"Cox, the UIS study, 2 sites ({fit.rounds} rounds)",
        seconds(took),
        "",
        "",
        "about 0.1 s",
        took < 0.125,
    )


def _distant():
    times, fits = {0.0: [], ROUND_TRIP: []}, []
    with consortium(f"site{n}" for n in range(20)) as parties, relayed(parties) as relays:
        add_patients(parties)
        for number in range(REPEATS):
            for distance, measured in times.items():
                for relay in relays.values():
                    relay.delay = 0.0
                study = approved(parties, cox_study(f"Run {number} at {distance}"))
                for relay in relays.values():
                    relay.delay = distance / 2
                with timed() as watch:
                    fits.append(run(parties, study))
                measured.append(watch.seconds)
    require_same(fits[0].to_dict()["coef"], fits[-1].to_dict()["coef"], 0, "the undelayed run")
    near, far = map(statistics.median, times.values())
    trips = fits[0].rounds + 5  # TCP, TLS, the opening, the conclusion and the close
    ratio = (far - near) / (trips * ROUND_TRIP)
    return Figure(
        f"Cox, 20 sites 100 ms away ({trips} round trips)",
        seconds(far),
        f"undelayed {seconds(near)}",
        f"{ratio:.2f} × the round trips",
        "at most 1.5×",
        ratio <= 1.5,
    )


def _distant_paper():
    folder = ROOT.parent / "shared" / "papers" / "gusto"
    if not folder.exists():
        return
    paper, centres = sitefit.Study.load(folder / "plan.toml"), centres_of(folder)
    times, rounds, fits = {}, Counter(), []

    def count(event):
        rounds[event.analysis] = max(rounds[event.analysis], event.round)

    for distance in (0.0, ROUND_TRIP, LONG_TRIP):
        frames = {f"site{n:02}": rows for n, rows in enumerate(centres)}
        with members(frames) as parties, relayed(parties) as relays:
            study = approved(parties, paper)
            for relay in relays.values():
                relay.delay = distance / 2
            with timed() as watch:
                results = run(parties, study, count, timeout=300)
        times[distance] = watch.seconds
        fits.append([*results["adjusted"].to_dict()["coef"], len(results)])
    require_same(fits[0], [*fits[-1][:-1], len(paper.analyses)], 0, "the undelayed run")
    chain = max(rounds.values()) + 4  # TCP, TLS, the opening and the close
    trips = times[LONG_TRIP] / LONG_TRIP
    work = "The gusto paper, 16 sites: round trips, at most"
    yield at_most(work, f"{trips:.0f}", f"its longest chain {chain}", trips / chain, 1.5)
    near, far = times[0.0], times[ROUND_TRIP]
    work = "the same, 100 ms away: the time that distance adds"
    ours, peer = f"{far:.1f} s less {near:.1f} s", f"that chain {seconds(chain * ROUND_TRIP)}"
    yield at_most(work, ours, peer, (far - near) / (chain * ROUND_TRIP), 1.5)
