"""Carries a run's rounds straight to the sites' workers, for tests of what the workers decide.

The rules are applied by real workers and their real sandboxes, as ever. Only the rounds skip TLS,
the gateway and its audit log, which are about half of their cost. Proposals, openings and closings
still go through the gateway. So do not use this in a test that reads the rounds' audit rows.
"""

import time
from contextlib import closing

from sitefit._lab.sites import LabSite
from sitefit._link import SiteLink
from sitefit_protocol import tokens
from sitefit_protocol.encoding import unpack
from sitefit_protocol.limits import ROUND_SECONDS
from sitefit_protocol.refusals import explain
from sitefit_runtime.calls import Forward
from sitefit_runtime.worker_link import WorkerLink


def send_rounds_to_the_workers(monkeypatch):
    """For the lab sites that are made from now on."""
    make_site, ask_gateway, sockets = LabSite.__init__, SiteLink._ask_once, {}

    def make_known_site(site, *arguments):
        make_site(site, *arguments)
        sockets[site.card.id] = site.home.run_socket

    async def ask(link, action, method, path, body, kind, design):
        if action != "round" or link.site.id not in sockets:
            return await ask_gateway(link, action, method, path, body, kind, design)
        token = tokens.issue(link._master.key, link.site.id, method, path, body, time.time())
        with closing(WorkerLink(sockets[link.site.id], ROUND_SECONDS)) as worker:
            answer = await worker.call(
                Forward(method=method, path=path, token=token, body=body, design=design)
            )
        if answer.refusal:
            raise explain(answer.refusal, link.site.name)
        return unpack(answer.body, kind)

    monkeypatch.setattr(LabSite, "__init__", make_known_site)
    monkeypatch.setattr(SiteLink, "_ask_once", ask)
