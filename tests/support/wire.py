"""A master driven by hand, one request at a time, for tests of what a site will not accept."""

import http.client
import json
import secrets
import socket
import ssl
import time
from typing import NamedTuple

from sitefit_methods.registry import describe
from sitefit_methods.rounds import Solver
from sitefit_network.access import host_and_port
from sitefit_protocol import arrays, tokens
from sitefit_protocol.encoding import pack, unpack
from sitefit_protocol.errors import ProtocolError
from sitefit_protocol.messages import Refusal, Reply, RoundRequest, Signed
from sitefit_protocol.sealed.messages import PlanReply, PlanRequest, RunRequest, SealedRequest
from sitefit_protocol.sealed.seals import Seals
from sitefit_protocol.sealed.transcript import (
    PlanTranscript,
    SealedTranscript,
    conclusion_of,
    offer_of,
)
from sitefit_protocol.study import SINGLE
from sitefit_protocol.transcript import Transcript


class Response(NamedTuple):
    status: int
    headers: dict
    body: bytes

    @property
    def code(self):
        return "ok" if self.status == 200 else unpack(self.body, Refusal).code

    @property
    def signed(self):
        """Of a round in a plan's run, it is the part that goes to the other sites."""
        assert self.code == "ok"
        is_of_a_plan = "conclusions" in unpack(self.body, dict)
        return unpack(self.body, PlanReply).reply if is_of_a_plan else unpack(self.body, Signed)


def trusting(site):
    return ssl.create_default_context(cafile=site.home.root / "tls.crt")


def tls_socket(site, source="127.0.0.1"):
    address = host_and_port(site.home.settings.listen)
    plain = socket.create_connection(address, timeout=20, source_address=(source, 0))
    plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return trusting(site).wrap_socket(plain, server_hostname=address[0])


def connect(site, source="127.0.0.1"):
    connection = http.client.HTTPConnection(*host_and_port(site.home.settings.listen))
    connection.sock = tls_socket(site, source)
    return connection


def token_for(master, site, method="GET", path="/v1/hello", body=b"", skew=0):
    return tokens.issue(master.key, site.card.id, method, path, body, time.time() + skew)


def send(site, method="GET", path="/v1/hello", body=b"", token=None, headers=(), over=None):
    connection = over or connect(site)
    try:
        authorization = {} if token is None else {"Authorization": f"Bearer {token}"}
        connection.request(method, path, body or None, authorization | dict(headers))
        response = connection.getresponse()
        return Response(response.status, dict(response.headers), response.read())
    finally:
        if over is None:
            connection.close()


def ask(master, site, method="GET", path="/v1/hello", body=b"", **more):
    return send(site, method, path, body, token_for(master, site, method, path, body), **more)


def last_row(site):
    return site.steward.log.tail(1)[0]


def eventually(condition, seconds=20):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return found


def reply_in(signed):
    return unpack(signed.body, Reply)


class HandRun:
    """A sealed run of the analyses `names`, or of a single study.

    `latest` is what an honest master would send for round `number`. A plan has a run of its own
    kind, unless it is asked for `as_older_master`.
    """

    def __init__(
        self,
        parties,
        study,
        *names,
        run_id=None,
        as_older_master=False,
        checks_openings=True,
        **asked,
    ):
        self.id, self._names = run_id or secrets.token_hex(16), names or (SINGLE,)
        self._is_whole_plan = study._spec.is_plan and not as_older_master
        self._run = f"studies/{study.id}/runs/{self.id}"
        self.path = f"/v1/{'plans' if self._is_whole_plan else 'sealed'}/{self._run}"
        self.master = parties.master
        self.sites = [parties.sites[name] for name in study.sites]
        described = {name: describe(study._methods[name]) for name in self._names}
        first = self._names[0]
        asked["follow_up"] = study._spec.follow_ups.get(first)
        if self._is_whole_plan:
            request = PlanRequest(analyses=self._names, **asked)
            offers = {name: offer_of(each) for name, each in described.items()}
            self.transcript = PlanTranscript(study._spec, self.id, request, offers)
        else:
            request = RunRequest(analysis=first, **asked)
            self.transcript = SealedTranscript(study._spec, self.id, request, described[first])
        self.latest = [
            ask(self.master, s, "PUT", self.path, pack(request)).signed for s in self.sites
        ]
        self.number = 1
        if checks_openings:
            self.transcript.add_openings(self.latest)

    def send(self, site, previous=None, number=None):
        body = pack(SealedRequest(previous=tuple(self.latest if previous is None else previous)))
        return ask(self.master, site, "PUT", f"{self.path}/rounds/{number or self.number}", body)

    def step(self):
        """The sites' replies. Once the last of the analyses has ended, their conclusions of it."""
        self.responses = [self.send(site) for site in self.sites]
        self.latest = [each.signed for each in self.responses]
        replies, adder = self.transcript.check_replies(self.latest), self.transcript.adder
        if self._is_whole_plan:
            answers, last = [unpack(e.body, PlanReply) for e in self.responses], self._names[-1]
            if last in answers[0].conclusions:
                signed = [each.conclusions[last] for each in answers]
                replies = self.transcript.check_conclusions(last, signed)
        if self.transcript.commitments and self.number == 1:
            self.transcript.add_lots(self.latest)
        elif adder is None or replies[0].release:
            self.transcript.add_replies(self.latest)
        else:
            self.latest = [self.add_up(self.sites[adder], self.latest).signed]
            self.transcript.add_sum(self.latest)
        self.number += 1
        return replies

    def latest_steps(self):
        """Of a plan's latest round, as the first site's audit log has them."""
        rows = self.sites[0].steward.log.rows_of_runs([self.id])
        return {each["step"] for each in json.loads(rows[-1].query)["analyses"].values()}

    def add_up(self, site, replies):
        body = pack(SealedRequest(previous=tuple(replies)))
        return ask(self.master, site, "PUT", f"{self.path}/sums/{self.number}", body)

    def close(self):
        for site in self.sites:
            ask(self.master, site, "DELETE", f"/v1/{self._run}")

    def finish(self):
        while not (conclusion := conclusion_of(self.step())):
            pass
        return conclusion


class OpenHandRun:
    """The same in open rounds, as a master of version 0.1 drives them."""

    def __init__(self, parties, study):
        self.id = secrets.token_hex(16)
        self.path = f"/v1/studies/{study.id}/runs/{self.id}"
        self.master = parties.master
        self.sites = [parties.sites[name] for name in study.sites]
        self.latest = [ask(self.master, site, "PUT", self.path).signed for site in self.sites]
        self.number = 1
        self.solver = Solver(study._method)
        self.transcript = Transcript(study._spec, self.id, describe(study._method).design)
        self.transcript.add_openings(self.latest, study._method.revision)

    def send(self, site, previous=None, number=None):
        previous = self.latest if previous is None else previous
        body = pack(RoundRequest(previous=tuple(previous), size=self.solver.size))
        return ask(self.master, site, "PUT", f"{self.path}/rounds/{number or self.number}", body)

    def step(self):
        query = arrays.to_wire(self.solver.query.step, self.solver.query.arrays, self.solver.size)
        self.latest = [self.send(site).signed for site in self.sites]
        step = self.transcript.add_replies(self.latest, query)
        self.solver.advance(step.totals)
        self.number += 1
        return step


def turns_in(replies, known_key):
    """The turns in a plan's run of one analysis, or None if they do not open.

    It tries the key that undefended sites use, and anything that the master has seen.
    """
    seen = [each for reply in replies for each in (reply.transcript, *reply.keys)]
    for key in (known_key, *seen):
        seals = Seals(0, {}, b"")
        seals._sending[0] = key
        try:
            opened = [seals.open_all(0, reply.sealed, reply.transcript) for reply in replies]
            return [turn for each in opened for turn in each.values()]
        except ProtocolError:
            continue
    return None
