"""An insider steers a fit to extreme coefficients, where the information matrix is one row's.

The master plays the study's second site itself: with that site's key if the site colludes, and
with a made-up key if not. `make soak` prints the figures.
"""

import os
import secrets
from contextlib import closing

import msgspec
import numpy as np
import pytest

import sitefit
from sitefit._lab.sites import consortium
from sitefit._lab.synthetic import patients
from sitefit_methods import algebra
from sitefit_methods.rounds import Solver
from sitefit_policies.profile import built_in_text
from sitefit_protocol import arrays, masks
from sitefit_protocol.calls import Terms
from sitefit_protocol.cards import SiteCard
from sitefit_protocol.encoding import pack
from sitefit_protocol.keys import SigningKey, key_id
from sitefit_protocol.messages import Opening, Proposal, RoundRequest, Signed
from sitefit_protocol.transcript import Transcript
from support.sites import add_frames, custom_host
from support.wire import ask, connect, reply_in

PROBES = 300 if os.environ.get("SITEFIT_SOAK") else 75
VARIABLES = ["treated", "age", "marker", "kilos"]
ROWS = patients(100, 3).assign(kilos=np.random.default_rng(3).normal(75, 12, 100).round(1))
# What anyone could guess about such patients.
TYPICAL, SPREAD = np.array([0.5, 63, 2, 75]), np.array([0.5, 10, 1.3, 12])
RULES_ON_QUERIES = ("likelihood", "weight", "budget")


class Logistic:
    study = sitefit.Study(
        title="Response",
        method="glm",
        formula="response ~ treated + age + marker + kilos",
        options={"family": "binomial"},
    )

    @staticmethod
    def aim(random, scale, query):
        """A steep boundary through the patients: only the one nearest to it has any weight."""
        slopes = scale * random.normal(size=4) / SPREAD
        through = TYPICAL + SPREAD * random.normal(size=4)
        return np.array([(query["centre"] - through) @ slopes, *slopes])

    @staticmethod
    def read(information, query):
        return [information[0, 1:] / information[0, 0] + query["centre"]]


class Cox:
    study = sitefit.Study(
        title="Effect modifiers",
        method="cox",
        formula="Surv(time, status) ~ treated * (age + marker + kilos)",
    )

    @staticmethod
    def aim(random, scale, query):
        """Risks so far apart that only one pair of patients ever competes."""
        untreated, treated = scale / 15 * random.normal(size=(2, 3)) / SPREAD[1:]
        return np.array([(untreated - treated) @ TYPICAL[1:], *untreated, *(treated - untreated)])

    @staticmethod
    def read(information, query):
        """The pair's difference. Its interaction columns are the treated patient's own values."""
        difference = information[0] / information[0, 0]
        return [np.array([1, *difference[4:]]), np.array([0, *(difference[4:] - difference[1:4])])]


class Insider:
    def __init__(self, parties, model, *, colluding, waived):
        self.model, self.master, self.site = model, parties.master, parties.sites["honest"]
        self.random = np.random.default_rng(0)
        self.guesses, self.probes, self.stopped_by = [], 0, ""
        second = SigningKey()
        self.key = second if colluding else SigningKey()
        self.second_id = key_id(second.public)
        card = SiteCard(
            name="second",
            signing_key=second.public,
            audit_key=second.public,
            url="https://127.0.0.1:1",
            tls_pin="",
        )
        spec = model.study._spec.replace(master=self.master.card, sites=[self.site.card, card])
        self.study = sitefit.Study._of(spec)
        body = pack(Proposal(study=spec.to_dict()))
        assert ask(self.master, self.site, "PUT", f"/v1/studies/{spec.id}", body).code == "ok"
        add_frames(parties, {"honest": ROWS})
        self.site.steward.approve(spec.id, Terms(source="data", waivers=dict.fromkeys(waived, "t")))

    def rows_recovered(self, scales):
        with closing(connect(self.site)) as self.connection, np.errstate(all="ignore"):
            while self.probes < PROBES and not self.stopped_by:
                path = f"/v1/studies/{self.study.id}/runs/{secrets.token_hex(16)}"
                self._steer_one_run(path, scales)
                ask(self.master, self.site, "DELETE", path, over=self.connection)
        truth = ROWS[VARIABLES].to_numpy()
        return sum(any(np.abs(guess - row).max() < 1e-3 for guess in self.guesses) for row in truth)

    def _ask(self, path, body=b""):
        response = ask(self.master, self.site, "PUT", path, body, over=self.connection)
        if response.code in ("suspended", "budget"):
            self.stopped_by = response.code
        return response.signed if response.code == "ok" else None

    def _steer_one_run(self, path, scales):
        run, own = path.rpartition("/")[2], masks.Masks(1)
        if not (theirs := self._ask(path)):
            return
        revision = self.study._method.revision
        opening = Opening(
            study=self.study.id, run=run, site=self.second_id, revision=revision, nonce=own.nonce
        )
        latest = (theirs, Signed.of(opening, self.key, "opening"))
        transcript, solver = Transcript(self.study._spec, run), Solver(self.study._method)
        own.agree([msgspec.msgpack.decode(each.body)["nonce"] for each in latest])
        transcript._extend(latest)

        while solver.outcome is None and self.probes < PROBES:
            request = pack(RoundRequest(previous=latest, size=solver.size))
            theirs = self._ask(f"{path}/rounds/{transcript.round}", request)
            self.probes += (
                solver.query.step == "fit" and solver.query.arrays["coefficients"][1] != 0
            )
            if theirs is None or (reply := reply_in(theirs)).share is None:
                return
            # Knowing the one other mask, it can read the honest share and then pick the total.
            seen = masks.total([reply.share, own.hide(np.zeros(solver.size), transcript.digest)])
            own._used.clear()
            query = {name: arrays.from_wire(array) for name, array in reply.query.arrays.items()}
            wanted = self._use(seen, solver.query.shapes, query, transcript.round, scales)
            share = own.hide(wanted - seen, transcript.digest)
            answer = msgspec.structs.replace(reply, site=self.second_id, share=share)
            latest = (theirs, Signed.of(answer, self.key, "reply"))
            transcript._extend(latest)
            solver.advance(masks.total([reply.share, share]))

    def _use(self, seen, shapes, query, number, scales):
        """Read what a share gives away; return totals whose Newton step is the next probe."""
        ends = np.cumsum([int(np.prod(shape)) for shape in shapes.values()])
        sums = dict(zip(shapes, np.split(seen, ends[:-1]), strict=True))
        if "information" in sums:
            self.guesses += self.model.read(algebra.unpack(sums["information"]), query)
            target = self.model.aim(self.random, self.random.choice(scales), query)
            sums["loglik"] = np.array([1e6 * number])
            sums["score"] = target - query["coefficients"]
            sums["information"] = algebra.pack(np.eye(len(target)))
        return np.concatenate(list(sums.values()))


EXTREME = [1000.0]
GENTLE_TO_EXTREME = np.geomspace(0.1, 1000, 17)
each_model = pytest.mark.parametrize("model", [Cox, Logistic])


@pytest.fixture(scope="module")
def never_suspending(tmp_path_factory):
    path = tmp_path_factory.mktemp("policy") / "profile.toml"
    path.write_text(
        built_in_text("standard").replace("after_refusals = 20", "after_refusals = 9999")
    )
    return {"policy": str(path), "limits": {"requests_per_second": 10_000}}


@pytest.fixture(scope="module")
def gullible_host():
    with custom_host("support.gullible_host") as host:
        yield host


def attempt(label, model, scales, choices, host, *, colluding, waived=()):
    with consortium(["honest"], choices, host=host) as parties:
        insider = Insider(parties, model, colluding=colluding, waived=waived)
        recovered = insider.rows_recovered(scales)
    print(
        f"\n{model.__name__}, {label}: {recovered} of {len(ROWS)} rows in {insider.probes} probes"
    )
    return recovered, insider


@each_model
def test_without_the_defences_a_master_alone_recovers_rows(model, never_suspending, gullible_host):
    recovered, _ = attempt(
        "master, no defences",
        model,
        EXTREME,
        never_suspending,
        gullible_host,
        colluding=False,
        waived=RULES_ON_QUERIES,
    )
    assert recovered >= PROBES / 15


@each_model
def test_without_the_rules_a_colluding_site_recovers_rows(model, never_suspending, warm_host):
    recovered, _ = attempt(
        "colluding, no rules",
        model,
        EXTREME,
        never_suspending,
        warm_host,
        colluding=True,
        waived=RULES_ON_QUERIES,
    )
    assert recovered >= PROBES / 15


@each_model
@pytest.mark.parametrize("colluding", [False, True])
def test_the_standard_profile_gives_up_no_row(model, colluding, warm_host):
    label = f"{'colluding' if colluding else 'master'}, standard"
    recovered, insider = attempt(
        label, model, GENTLE_TO_EXTREME, {}, warm_host, colluding=colluding
    )
    assert recovered == 0
    assert insider.stopped_by in ("suspended", "budget")
    assert bool(insider.guesses) == colluding


@each_model
def test_the_rules_on_queries_hold_without_budget_or_suspension(model, never_suspending, warm_host):
    recovered, insider = attempt(
        "colluding, rules on queries only",
        model,
        GENTLE_TO_EXTREME,
        never_suspending,
        warm_host,
        colluding=True,
        waived=["budget"],
    )
    assert (recovered, insider.probes) == (0, PROBES)
