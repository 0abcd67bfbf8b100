"""A steward's acts on consortia. A hub offers a roster, and only a steward confirms it."""

import asyncio
from contextlib import suppress
from typing import TypeVar

from msgspec.structs import replace

from sitefit_console.steward import Steward
from sitefit_gateway.storage.memberships import Membership, Memberships
from sitefit_network.hub_client import call_once
from sitefit_protocol.errors import SetupError, SitefitError
from sitefit_protocol.hub import calls
from sitefit_protocol.hub.addresses import HubAddress, JoinLink
from sitefit_protocol.hub.consortia import (
    LINE_CHARACTERS,
    MOST_PLANS,
    PLAN_DIGITS,
    Consortium,
    PlanState,
)
from sitefit_protocol.rosters import Roster, id_in
from sitefit_runtime.calls import RosterRecord
from sitefit_runtime.certificates import site_card

T = TypeVar("T")

_ANSWER_SECONDS = 10.0
_SECONDS_IF_OPTIONAL = 2.0  # for a call that the console repeats later, while a steward waits


class Consortia:
    def __init__(self, steward: Steward) -> None:
        self._steward = steward
        self._memberships = Memberships(steward.log.database)

    def joined(self) -> dict[str, Membership]:
        return self._memberships.all()

    def read_link(self, link: JoinLink) -> calls.Invitation:
        invitation = self._call(link.hub, calls.ReadLink(ticket=link.ticket), calls.Invitation)
        if invitation.role != "site":
            raise SetupError("This link is for an investigator.", "Ask for one for a site.")
        return invitation

    def join(self, link: JoinLink, contact: str) -> Consortium:
        """It sends the site's card and the contact, and trusts nobody yet."""
        if len(contact) > LINE_CHARACTERS or not contact.isprintable():
            raise SetupError(
                f"A contact is one line of up to {LINE_CHARACTERS} characters.", "Shorten it."
            )
        name, card = self.read_link(link).name, site_card(self._steward.home)
        earlier = self.joined().get(name)
        if earlier and earlier.hub.url != link.hub.url:
            raise SetupError(
                f"This site is in a consortium {name} at another hub, {earlier.hub.name}.",
                "Leave that one first, or ask the coordinator for another name.",
            )
        with self._steward.act("consortium.join", name=name, hub=link.hub.name, contact=contact):
            call = calls.Join(
                ticket=link.ticket, card=card, contact=contact, proof=link.proof_for(card)
            )
            its_id = self._call(link.hub, call, Consortium).id
            joined = Membership(name=name, hub=link.hub, consortium=its_id)
            if before := self._memberships.ever_joined().get(name):
                joined = replace(joined, admitted=before.admitted, shut_out=before.shut_out)
            self._memberships.save(joined)
        return self.refresh(joined)

    def report_for(self, membership: Membership) -> calls.Report:
        """The hub is told of a plan only if all its parties are on the confirmed roster."""
        in_force, plans, parties = self._in_force(membership.name), [], {}
        masters = {each.id for each in in_force.masters} if in_force else set()
        for record in self._steward.studies() if in_force else ():
            study, short_id = record.study, record.id[:PLAN_DIGITS]
            is_of_members = study.master and study.master.id in masters
            if in_force and study.master and is_of_members and in_force.includes(study.sites):
                plans.append(PlanState(id=short_id, master=study.master.id, state=record.state))
                names = {site.name for site in study.sites}
                places = (at for at, site in enumerate(in_force.members) if site.name in names)
                parties[short_id] = f"{sum(1 << place for place in places):x}"
        return calls.ReportInFull(
            consortium=membership.consortium,
            card=site_card(self._steward.home),
            confirmed=in_force.id if in_force else "",
            plans=tuple(plans[:MOST_PLANS]),
            parties={each.id: parties[each.id] for each in plans[:MOST_PLANS]},
        )

    def look(self, membership: Membership) -> Consortium:
        return self._call(
            membership.hub, calls.LookInFull(consortium=membership.consortium), Consortium
        )

    def refresh(self, membership: Membership, seconds: float = _ANSWER_SECONDS) -> Consortium:
        """Tell the hub where this site stands. A roster that has changed awaits a steward."""
        found = self._call(membership.hub, self.report_for(membership), Consortium, seconds)
        roster = found.roster
        if roster is None or roster.name != membership.name:
            raise SetupError(
                f"The hub {membership.hub.name} described another consortium.",
                "Tell the coordinator. Nothing has changed here.",
            )
        held = [each for each in self._steward.rosters() if each.roster.name == roster.name]
        is_stale = any(not each.confirmed_at and each.roster != roster for each in held)
        if is_stale or roster not in [each.roster for each in held]:
            self._steward.add_roster(roster)
        return found

    def confirm(self, fingerprint: str) -> RosterRecord:
        """A hub's roster also registers its investigators, and revokes those that it has lost."""
        key = id_in(fingerprint)
        roster = next((r.roster for r in self._steward.rosters() if r.roster.id == key), None)
        membership = self.joined().get(roster.name) if roster else None
        if roster and membership:
            self._admit_only(membership, roster)
        record = self._steward.confirm_roster(fingerprint)
        if membership:
            with suppress(SitefitError):  # the console tells the hub later
                self.refresh(membership, _SECONDS_IF_OPTIONAL)
        return record

    def leave(self, name_or_fingerprint: str) -> str:
        """Returns its name. It works while the hub is away."""
        key = id_in(name_or_fingerprint)
        names = {each.roster.id: each.roster.name for each in self._steward.rosters()}
        membership = self.joined().get(names.get(key, name_or_fingerprint))
        if membership is None:
            return self._steward.leave_roster(name_or_fingerprint).name
        name, hub = membership.name, membership.hub
        if name in names.values():
            self._steward.leave_roster(name)
        with self._steward.act("consortium.leave", narrows=True, name=name, hub=hub.name):
            self._admit_only(replace(membership, state="leaving"), None)
        self.tell_hubs_of_leaving(_SECONDS_IF_OPTIONAL)
        return name

    def leaving(self) -> list[Membership]:
        """Those that the site has left while their hub was away."""
        return [
            each for each in self._memberships.ever_joined().values() if each.state == "leaving"
        ]

    def tell_hubs_of_leaving(self, seconds: float = _ANSWER_SECONDS) -> None:
        for membership in self.leaving():
            try:
                call = calls.Leave(consortium=membership.consortium)
                self._call(membership.hub, call, calls.Done, seconds)
            except SitefitError as error:
                if error.code not in ("not-member", "outbound"):  # it may work the next time
                    continue
            if membership in self.leaving():  # or a steward has joined again meanwhile
                self._memberships.save(replace(membership, state="left"))

    def _admit_only(self, membership: Membership, roster: Roster | None) -> None:
        """Register the roster's investigators, and revoke those that only an earlier one had.

        One that a steward has revoked, or limited to some networks, stays so.
        """
        known = {master.id: master for master in self._steward.masters()}
        wanted = {card.id: card for card in (roster.masters if roster else ())}
        every = self._memberships.ever_joined().values()
        elsewhere = {m for each in every if each.name != membership.name for m in each.admitted}
        lost = {*membership.admitted} - wanted.keys() - elsewhere
        to_revoke = {each for each in lost if each in known and not known[each].revoked}
        for master in to_revoke:
            self._steward.revoke_master(master)
        returning = wanted.keys() & {master for each in every for master in each.shut_out}
        by_hand = known.keys() - {*membership.admitted} - elsewhere - returning
        self._memberships.save(
            replace(
                membership,
                admitted=tuple(sorted(wanted.keys() - by_hand)),
                shut_out=tuple(sorted({*membership.shut_out} | to_revoke)),
            )
        )
        for master in (wanted.keys() - known.keys()) | returning:
            networks = known[master].networks if master in known else ()
            self._steward.add_master(wanted[master], networks)

    def _in_force(self, name: str) -> Roster | None:
        confirmed = (each.roster for each in self._steward.rosters() if each.confirmed_at)
        return next((each for each in confirmed if each.name == name), None)

    def _call(
        self, hub: HubAddress, call: calls.Call, kind: type[T], seconds: float = _ANSWER_SECONDS
    ) -> T:
        home = self._steward.home
        if hub.url not in home.settings.hubs:
            raise SetupError(
                f"This site may not contact the hub {hub.url}.",
                "If you expected a link from there, ask IT to add it to `hubs` in the "
                "site's settings.",
                code="outbound",
            )
        key = self._steward.log.key
        return asyncio.run(call_once(hub, key, call, kind, home.ca_file, seconds))
