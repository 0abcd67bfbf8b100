"""A master that plays a study's second site itself, and so can choose the honest site's queries.

It has that site's key if the site colludes, and a made-up key if not.
"""

import secrets
from contextlib import closing

import msgspec
import numpy as np

import sitefit
from sitefit_methods import algebra
from sitefit_methods.rounds import Solver
from sitefit_protocol import arrays, masks
from sitefit_protocol.cards import SiteCard
from sitefit_protocol.encoding import pack
from sitefit_protocol.keys import SigningKey, key_id
from sitefit_protocol.messages import Opening, Proposal, RoundRequest, Signed
from sitefit_protocol.transcript import Transcript
from sitefit_runtime.calls import Terms
from support.sites import add_frames
from support.wire import ask, connect, reply_in


class SecondSite:
    def __init__(self, parties, study, rows, *, colluding=True, waived=()):
        self.master, self.site = parties.master, parties.sites["honest"]
        self.random = np.random.default_rng(0)
        self.probes, self.stopped_by = 0, ""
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
        spec = study._spec.replace(master=self.master.card, sites=[self.site.card, card])
        self.study = sitefit.Study._of(spec)
        body = pack(Proposal(study=spec.to_dict()))
        assert ask(self.master, self.site, "PUT", f"/v1/studies/{spec.id}", body).code == "ok"
        self.approve(parties, rows, waived)

    def approve(self, parties, rows, waived):
        add_frames(parties, {"honest": rows})
        terms = Terms(source="data", waivers=dict.fromkeys(waived, "t"))
        self.approval = self.site.steward.approve(self.study.id, terms).approval

    def next_probe(self, query, sums):
        """Read what the honest site's own `sums` give away, and choose the next coefficients."""
        raise NotImplementedError

    def steer(self, most_probes):
        """Run after run, until the site stops it."""
        self.stopped_by = ""
        with closing(connect(self.site)) as self.connection:
            while self.probes < most_probes and not self.stopped_by:
                path = f"/v1/studies/{self.study.id}/runs/{secrets.token_hex(16)}"
                self._steer_one_run(path, most_probes)
                ask(self.master, self.site, "DELETE", path, over=self.connection)

    def _ask(self, path, body=b""):
        response = ask(self.master, self.site, "PUT", path, body, over=self.connection)
        if response.code in ("suspended", "budget", "older-sites"):
            self.stopped_by = response.code
        return response.signed if response.code == "ok" else None

    def _steer_one_run(self, path, most_probes):
        run, own = path.rpartition("/")[2], masks.Masks(1)
        if not (theirs := self._ask(path)):
            return
        revision = self.study._method.revision
        opening = Opening(
            study=self.study.id,
            run=run,
            site=self.second_id,
            revision=revision,
            mask_key=own.mask_key,
        )
        latest = (theirs, Signed.of(opening, self.key, "opening"))
        transcript, solver = Transcript(self.study._spec, run, ""), Solver(self.study._method)
        own.agree([msgspec.msgpack.decode(each.body)["nonce"] for each in latest])
        transcript._extend(latest)

        while solver.outcome is None and self.probes < most_probes:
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
            wanted = self._totals(seen, solver.query.shapes, query, transcript.round)
            share = own.hide(wanted - seen, transcript.digest)
            answer = msgspec.structs.replace(reply, site=self.second_id, share=share)
            latest = (theirs, Signed.of(answer, self.key, "reply"))
            transcript._extend(latest)
            solver.advance(masks.total([reply.share, share]))

    def _totals(self, seen, shapes, query, number):
        """Those whose Newton step is the next probe."""
        ends = np.cumsum([int(np.prod(shape)) for shape in shapes.values()])
        sums = dict(zip(shapes, np.split(seen, ends[:-1]), strict=True))
        if "information" in sums:
            target = self.next_probe(query, dict(sums))
            sums["loglik"] = np.array([1e6 * number])
            sums["score"] = target - query["coefficients"]
            sums["information"] = algebra.pack(np.eye(len(target)))
        return np.concatenate(list(sums.values()))
