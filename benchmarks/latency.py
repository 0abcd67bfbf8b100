"""Small data, where round trips are all there is to pay."""

import json
import statistics

from measure import Figure, require_same, seconds, timed

import sitefit
from sitefit._lab.sites import consortium
from support.needs import ROOT
from support.relay import relayed
from support.sites import add_patients, approved, cox_study, run

ROUND_TRIP = 0.1
REPEATS = 5


def figures(folder):
    yield from _paper()
    yield _distant()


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
