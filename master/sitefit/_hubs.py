"""The consortia that this master has joined at a hub, in SITEFIT_HOME/consortia.

A hub could hand out keys of its own. So its roster is used only once it is confirmed: by its
fingerprint, or because each card in it bears the proof of a link that was made here.
"""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from msgspec.structs import replace

from sitefit import _files
from sitefit._master import Master
from sitefit_network.hub_client import call_once
from sitefit_protocol.advice import advice, argument, command
from sitefit_protocol.cards import SiteCard, check_name
from sitefit_protocol.encoding import Record, Versioned, from_json, sha256, to_json
from sitefit_protocol.errors import SetupError, SitefitError, SiteUnavailable
from sitefit_protocol.hub import calls
from sitefit_protocol.hub.addresses import HubAddress, JoinLink, Role, ticket_digest
from sitefit_protocol.hub.consortia import LINE_CHARACTERS, TEXT_CHARACTERS, Consortium
from sitefit_protocol.rosters import Roster, id_in

DEPARTED = "departed"  # the code of an error about a site that is no longer a member


class _SentLink(Record, frozen=True):
    name: str
    role: Role


class JoinedConsortium(
    Versioned, frozen=True, kw_only=True, tag_field="kind", tag="hub-consortium"
):
    """What this master keeps of one consortium at a hub."""

    version: int = 2
    name: str
    hub: HubAddress
    id: str
    roster: Roster | None = None  # the latest that was confirmed
    removed: tuple[str, ...] = ()  # from here, since then
    secrets: dict[str, _SentLink]  # of links made here, until their holders are in that roster
    departed: tuple[str, ...] = ()  # since version 2: the ids of sites that earlier rosters had


def all_joined(master: Master) -> dict[str, JoinedConsortium]:
    """Returns the consortia that the master has joined, by name."""
    paths = sorted((master.home / "consortia").glob("*.json")) if master.home else []
    found = [
        from_json(_files.read(path), JoinedConsortium, f"consortium file ({path})", newest=2)
        for path in paths
    ]
    return {
        each.name: replace(each, version=2) for each in sorted(found, key=lambda each: each.name)
    }


def hubs_by_site(master: Master) -> dict[str, list[HubAddress]]:
    """Returns the hubs through which each site of a confirmed roster can be reached, by its id."""
    found: dict[str, list[HubAddress]] = {}
    for joined in all_joined(master).values():
        for site in joined.roster.members if joined.roster else ():
            found.setdefault(site.relay_id, []).append(joined.hub)
    return found


async def departures(master: Master, sites: Iterable[SiteCard]) -> dict[str, SitefitError]:
    """Returns an error, by name, for each of these sites that has left all its consortia.

    A hub that does not answer is taken to have all the members that it last had.
    """
    sites, present, left = list(sites), set[str](), dict[str, str]()
    for name, joined in all_joined(master).items():
        known = {site.id for site in joined.roster.members} if joined.roster else set()
        members, ever = known, known | {*joined.departed}
        if any(site.id in ever for site in sites):
            with suppress(SitefitError):
                members = {
                    each.card.id for each in (await ConsortiumAtHub(master, name).describe()).sites
                }
        present |= members
        left |= dict.fromkeys(ever - members, name)
    return {
        site.name: SiteUnavailable(
            f"It has left the consortium {left[site.id]}, or was removed from it.",
            advice(
                "To go on without it, use {}. The other sites must then approve the study again.",
                command("remove-site"),
            ),
            site=site.name,
            code=DEPARTED,
        )
        for site in sites
        if site.id in left and site.id not in present
    }


class ConsortiumAtHub:
    """An investigator's calls to the hub about one consortium, which is given by name.

    Each method raises the hub's refusal, or an error that says why the hub cannot be reached.
    """

    def __init__(self, master: Master, name: str) -> None:
        every = all_joined(master)
        if name not in every:
            raise SetupError(
                f"You are in no consortium {name!r} at a hub.",
                f"Yours are: {', '.join(every)}." if every else "Ask its coordinator for a link.",
            )
        self._master = master
        self.joined = every[name]

    @classmethod
    async def found(
        cls, master: Master, link: JoinLink, name: str, question: str, contact: str
    ) -> "ConsortiumAtHub":
        """Makes a consortium with a founder's link, and returns it with this master as its
        coordinator.
        """
        _check_texts(name, contact, question)
        _require_new(master, name, None)
        call = calls.Found(
            ticket=link.ticket, name=name, question=question, card=master.card, contact=contact
        )
        made = await call_once(link.hub, master.key, call, Consortium)
        if made.name != name:  # a hub of version 0.2 answers a used link with what that link made
            raise SetupError(f"This link was already used, to make {made.name}.", "Get a new one.")
        _save(master, JoinedConsortium(name=name, hub=link.hub, id=made.id, secrets={}))
        return cls(master, name)

    @classmethod
    async def join(cls, master: Master, link: JoinLink, contact: str) -> "ConsortiumAtHub":
        """Joins the consortium that `link` is for, and returns it."""
        read = calls.ReadLink(ticket=link.ticket)
        name = (await call_once(link.hub, master.key, read, calls.Invitation)).name
        _check_texts(name, contact)
        _require_new(master, name, link.hub)
        card = master.card
        call = calls.Join(
            ticket=link.ticket, card=card, contact=contact, proof=link.proof_for(card)
        )
        its_id = (await call_once(link.hub, master.key, call, Consortium)).id
        earlier = all_joined(master).get(name) or JoinedConsortium(
            name=name, hub=link.hub, id="", secrets={}
        )
        _save(master, replace(earlier, hub=link.hub, id=its_id))
        return cls(master, name)

    async def invite(self, name: str, role: Role, days: float) -> JoinLink:
        """Returns a new link for one member. Its secret is kept here, to check who joins by it."""
        _check_texts(name)
        link = JoinLink.new(self.joined.hub)
        digest = ticket_digest(link.ticket)
        await self._call(
            calls.Invite(consortium=self.joined.id, digest=digest, name=name, role=role, days=days)
        )
        self._keep(secrets=self._secrets_but(name) | {link.secret: _SentLink(name, role)})
        return link

    async def remove(self, name: str, *, only_a_member: bool = False) -> bool:
        """Removes the member of that name and returns True, or else removes the unused link.

        A member can also be named as it was invited, if nobody else has that name.
        """
        _check_texts(name)
        found = await self.describe()
        taken = {*(each.card.name for each in found.members), *(e.name for e in found.invited)}
        namesakes = [each.card.name for each in found.members if each.invited_as == name]
        if len(namesakes) == 1 and name not in taken:
            name = namesakes[0]
        kind = calls.RemoveMember if only_a_member else calls.Remove
        await self._call(kind(consortium=self.joined.id, name=name))
        self._keep(secrets=self._secrets_but(name), removed=(*self.joined.removed, name))
        return any(each.card.name == name.strip() for each in found.members)

    async def withdraw_link(self, name: str) -> None:
        """Cancels the unused link for that name."""
        _check_texts(name)
        await self._call(calls.WithdrawLink(consortium=self.joined.id, name=name))
        self._keep(secrets=self._secrets_but(name))

    async def leave(self) -> None:
        """Leaves the consortium. It is forgotten here even if the hub cannot be told."""
        _path(self._master, self.joined.name).unlink()
        call = calls.Leave(consortium=self.joined.id)
        await call_once(self.joined.hub, self._master.key, call, calls.Done)

    @property
    def awaited(self) -> list[str]:
        """The hospitals that were invited from here, and are not yet in the confirmed roster."""
        return [sent.name for sent in self.joined.secrets.values() if sent.role == "site"]

    async def describe(self) -> Consortium:
        """Returns the consortium as the hub has it. That confirms nothing."""
        return await self._call(calls.LookInFull(consortium=self.joined.id))

    async def look(self) -> tuple[Consortium, list[str]]:
        """Returns the consortium, and the names of members whose coming or going is unconfirmed.

        If there are none, the hub's roster becomes the confirmed one.
        """
        found, doubted, unspent = await self._check()
        if found.roster and not doubted:
            self._confirm(found.roster, unspent)
        return found, doubted

    async def roster(self, fingerprint: str = "") -> Roster:
        """Returns the present roster, and keeps it as confirmed.

        Raises SetupError if it has changes that neither the links' proofs nor `fingerprint`
        confirm.
        """
        found, doubted, unspent = await self._check()
        name, roster = self.joined.name, found.roster
        if roster is None:
            raise SetupError(f"No site has joined {name} yet.", "Wait until they use their links.")
        if fingerprint and id_in(fingerprint) != roster.id:
            raise SetupError(
                f"The roster that the hub has for {name} has another fingerprint.",
                "Check yours. If it is what the stewards have now, the hub is not telling you the "
                "truth: tell them, and do not use it.",
                code="roster",
            )
        if doubted and not fingerprint:
            raise SetupError(
                f"The roster of {name} has changes that you have not confirmed: "
                f"{', '.join(doubted)}.",
                advice(
                    "Get the roster's fingerprint from a member's steward, and not from the hub. "
                    "Give it once, with {}.",
                    argument("fingerprint"),
                ),
                code="roster",
            )
        self._confirm(roster, unspent)
        return roster

    async def _check(self) -> tuple[Consortium, list[str], dict[str, _SentLink]]:
        found = await self.describe()
        known = (self._master.card, *(self.joined.roster.cards if self.joined.roster else ()))
        unspent, doubted = dict(self.joined.secrets), []
        for member in found.members:
            proved = [
                secret
                for secret, sent in unspent.items()
                if (sent.role == "site") == (member.role == "site")
                and JoinLink(hub=self.joined.hub, secret=secret).proof_for(member.card)
                == member.proof
            ]
            if proved:
                del unspent[proved[0]]  # one link vouches for one card, ever
            elif member.card not in known:
                doubted.append(member.card.name)
        # Or a hub could leave a hospital out of a result unremarked.
        present = {member.card.name for member in found.members}
        gone = [card.name for card in known if card.name not in {*present, *self.joined.removed}]
        return found, doubted + gone, unspent

    async def _call(self, call: calls.Call) -> Consortium:
        found = await call_once(self.joined.hub, self._master.key, call, Consortium)
        if found.name != self.joined.name:
            raise SetupError("The hub described another consortium.", "Tell whoever runs it.")
        # Another command may have made a link while the hub was answering.
        self.joined = ConsortiumAtHub(self._master, self.joined.name).joined
        return found

    def _confirm(self, roster: Roster, unspent: dict[str, _SentLink]) -> None:
        before = self.joined.roster.members if self.joined.roster else ()
        departed = {*self.joined.departed, *(site.id for site in before)}
        departed -= {site.id for site in roster.members}
        self._keep(roster=roster, secrets=unspent, removed=(), departed=tuple(sorted(departed)))

    def _secrets_but(self, name: str) -> dict[str, _SentLink]:
        return {secret: sent for secret, sent in self.joined.secrets.items() if sent.name != name}

    def _keep(self, **changes: object) -> None:
        if (changed := replace(self.joined, **changes)) != self.joined:
            self.joined = changed
            _save(self._master, changed)


def _require_new(master: Master, name: str, unless_at: HubAddress | None) -> None:
    earlier = all_joined(master).get(name)
    if earlier and not (unless_at and unless_at.url == earlier.hub.url):
        raise SetupError(
            f"You are already in a consortium {name}, at {earlier.hub.name}.",
            "Use another name, or first run `sitefit consortium leave`.",
        )


def _check_texts(name: str, contact: str = "", question: str = "") -> None:
    try:
        check_name(name)
        if len(contact) > LINE_CHARACTERS or not contact.isprintable():
            raise ValueError(f"a contact is one line of up to {LINE_CHARACTERS} characters")
        if len(question) > TEXT_CHARACTERS or not "".join(question.split()).isprintable():
            raise ValueError(f"a question is plain text of up to {TEXT_CHARACTERS:,} characters")
    except ValueError as error:
        raise SetupError(f"That will not do: {error}.", "Correct it.") from None


def _save(master: Master, joined: JoinedConsortium) -> None:
    path = _path(master, joined.name)
    _files.make_folder(path.parent)
    _files.write(path, to_json(joined), mode=0o600)


def _path(master: Master, name: str) -> Path:
    assert master.home is not None
    return master.home / "consortia" / f"{sha256(name.encode())[:16]}.json"
