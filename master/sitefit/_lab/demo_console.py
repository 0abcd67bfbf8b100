"""`sitefit demo --serve`: a hub and three sites with some history, and their pages to use."""

import signal
import time
from contextlib import ExitStack, suppress
from typing import Any

from sitefit._blocking import wait_for
from sitefit._lab import synthetic
from sitefit._lab.dry_run import Lab, as_source
from sitefit._lab.hub import LabHub, running_hub
from sitefit._lab.launcher import NO_SANDBOX, can_start_sites, shared_host
from sitefit._lab.sites import Consortium, LabSite, consortium
from sitefit._link import links_to
from sitefit._master import Master
from sitefit._standing import check_sites
from sitefit._study import Study
from sitefit_console.address import link_url
from sitefit_console.store import open_accounts
from sitefit_protocol.errors import SitefitError, SiteRefused
from sitefit_protocol.messages import StudyStatus
from sitefit_protocol.study import parse_study
from sitefit_runtime.calls import Terms

_TERMS = Terms(source="registry")
_STRANGERS_TRIES = 24
_POLL_SECONDS = 1.0


def show() -> None:
    """Returns on SIGTERM or Ctrl-C."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    print("Starting a hub and three sites with made-up patients.", flush=True)
    if not can_start_sites():
        print(NO_SANDBOX, flush=True)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        hub, parties = _start(stack)
        site = next(iter(parties.sites.values()))
        proposal = make_history(parties, site)
        for each in parties.sites.values():
            each.start("console")  # which also keeps the hub told of the site's plans
        token = open_accounts(site.home).setup_link(site.steward)
        assert token is not None
        print(f"\nYou are the steward of {site.name}. Choose a name and a password here:\n")
        print(f"  {link_url(site.home.settings, token)}\n")
        print(
            "You can also be the coordinator, at the hub through which the other two are reached:\n"
        )
        print(f"  http://{hub.home.settings.listen_plain}/welcome/{hub.welcome_token}\n")
        print("A proposal awaits you. Approve it, and the investigator will run it.")
        print("Ctrl-C stops the sites and deletes their files.", flush=True)
        _run_when_approved(parties, site, proposal)
    print("\nThe sites are stopped and their files deleted.")


def _start(stack: ExitStack) -> tuple[LabHub, Consortium]:
    """The first site is reached directly. The others open no port."""
    host = stack.enter_context(shared_host())
    hub = stack.enter_context(running_hub())
    master = Master.create("Study lead", host.folder / "lead")
    first, *others = synthetic.HOSPITALS
    direct = stack.enter_context(consortium([first], hub.direct_site, master))
    relayed = stack.enter_context(consortium(others, hub.relayed_site, master))
    parties = Consortium(master, [*direct.sites.values(), *relayed.sites.values()])
    hub.gather(parties, "Survival group", "Does treatment lengthen survival?")
    return hub, parties


def make_history(parties: Consortium, site: LabSite) -> Study:
    """Real requests and decisions. Returns the proposal that only `site` has yet to approve."""
    for name, rows in synthetic.hospitals().items():
        parties.sites[name].steward.add_source(_TERMS.source, as_source(name, rows, {}))
    direct = [each for each in parties.sites.values() if not each.card.is_relayed]
    second = Consortium(Master.temporary("Trials unit"), direct)
    second.at_each_site(lambda each: each.steward.add_master(second.master.card))

    survival = _proposed(parties, formula="Surv(time, status) ~ age + sex + stage + treated")
    response = _proposed(
        second,
        title="Response to treatment",
        method="glm",
        formula="response ~ age + sex + stage + treated",
        options={"family": "binomial"},
    )
    for its_parties, study in ((parties, survival), (second, response)):
        for each in its_parties.sites.values():
            each.steward.approve(study.id, _TERMS)
        Lab(study, its_parties).run(progress=False)

    narrow = _proposed(second, title="Survival of the oldest patients", where="age >= 88")
    site.steward.reject(narrow.id, "Too few patients meet this filter. Please widen it.")
    wait_for(_misbehave(site, second.master, survival))

    revised = _proposed(
        parties,
        description="Does treatment lengthen survival once age, stage and the tumour marker are "
        "allowed for? This version adds the marker.",
    )
    for each in parties.sites.values():
        if each is not site:
            each.steward.approve(revised.id, _TERMS)
    return revised


def _proposed(parties: Consortium, **changes: Any) -> Study:
    study = parties.bind(Study._of(parse_study(synthetic.STUDY.encode()).replace(**changes)))
    parties.propose(study)
    return study


async def _misbehave(site: LabSite, master: Master, not_theirs: Study) -> None:
    """What raises flags: a persistent stranger, and a master that asks for another's study."""
    stranger = Master.temporary("Stranger")
    for _ in range(_STRANGERS_TRIES):
        await check_sites((site.card,), stranger)
    async with links_to(master, (site.card,), 30) as (link,):
        with suppress(SiteRefused):
            await link.ask("status", "GET", f"/v1/studies/{not_theirs.id}", b"", StudyStatus, 0)


def _run_when_approved(parties: Consortium, site: LabSite, study: Study) -> None:
    """After each decision that lets the study run, until interrupted."""
    answered = None
    while True:
        time.sleep(_POLL_SECONDS)
        record = site.steward.study(study.id)
        if record.state == "approved" and record.decided_at != answered:
            answered = record.decided_at
            try:
                print(f"\n{Lab(study, parties).run(progress=False).summary()}", flush=True)
            except SitefitError as error:
                print(f"\nThe run stopped. {error}", flush=True)
