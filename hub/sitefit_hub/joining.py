"""The ways into a consortium: one-time links, and requests from the public list."""

import secrets
import time
from typing import Any

from sitefit_hub import fields
from sitefit_hub.events import Person
from sitefit_hub.registry import card_text, insert_consortium, member_id, require_room
from sitefit_protocol.cards import SiteCard
from sitefit_protocol.errors import SetupError
from sitefit_protocol.hub import calls
from sitefit_protocol.hub.addresses import HubAddress, JoinLink, Role, ticket_digest
from sitefit_protocol.hub.consortia import Member
from sitefit_web.signed_in.store import Connection, Store

MOST_OPEN_LINKS = 250  # for each consortium
MOST_REQUESTS = 100
USE_OF_A_FOUNDERS_LINK = (
    "Use it under “Make a consortium” in the workbench, or give it to "
    "`sitefit consortium new NAME --hub LINK`."
)

_DELETE_UNUSED_LINK = "DELETE FROM invitations WHERE consortium = ? AND name = ? AND used_by = ''"


class Joining:
    """Makes and redeems links, and keeps requests to join.

    `about` is a consortium's row, and `by` is the person whom the log names. A method raises
    SetupError if a link cannot be used, or some text will not do.
    """

    def __init__(self, store: Store, hub: HubAddress) -> None:
        self._store = store
        self._hub = hub

    def founders_link(self, by: Person, user: str) -> JoinLink:
        """Returns a link for `sitefit consortium new`, in place of that user's last one."""
        link = JoinLink.new(self._hub)
        with by.act("link.new", role="founder", user=user), self._store.writing() as database:
            database.execute("DELETE FROM invitations WHERE owner = ?", (user,))
            database.execute(
                "INSERT INTO invitations VALUES (?, NULL, ?, 'founder', ?, ?, '')",
                (ticket_digest(link.ticket), user, user, _expiry(calls.LINK_DAYS)),
            )
        return link

    def new_link(self, by: Person, about: Any, name: str, role: Role, days: float) -> JoinLink:
        """Returns a new link that lets one member in, in that `role`, within so many `days`."""
        link = JoinLink.new(self._hub)
        self.invite(by, about, ticket_digest(link.ticket), name, role, days)
        return link

    def invite(
        self, by: Person, about: Any, digest: str, name: str, role: Role, days: float
    ) -> None:
        """Stores a link by its digest, in place of any unused link for that name."""
        if role not in ("site", "investigator", "coordinator"):
            raise SetupError("A link is for a site or an investigator.", "Choose one of them.")
        with (
            by.act("link.new", consortium=about["name"], name=name, role=role),
            self._store.writing() as database,
        ):
            key = (about["id"], fields.name(name))
            database.execute(_DELETE_UNUSED_LINK, key)
            query = "SELECT 1 FROM invitations WHERE consortium = ? AND used_by = ''"
            if len(database.execute(query, key[:1]).fetchall()) >= MOST_OPEN_LINKS:
                raise SetupError(f"{MOST_OPEN_LINKS} links are unused.", "Withdraw some first.")
            database.execute(
                "INSERT INTO invitations VALUES (?, ?, NULL, ?, ?, ?, '') ON CONFLICT DO NOTHING",
                (digest, about["id"], role, name, _expiry(days)),
            )

    def withdraw_link(self, by: Person, about: Any, name: str) -> None:
        """Cancel the unused link for that name. A member of the same name stays."""
        with by.act("link.withdraw", consortium=about["name"], name=name):
            if not self._store.change(_DELETE_UNUSED_LINK, about["id"], fields.line(name, "name")):
                raise SetupError(
                    f"There is no unused link for {name}.",
                    "If it has been used meanwhile, remove the member who joined by it.",
                )

    def invitation(self, ticket: str, caller: str) -> Any:
        """Returns the row of the link with this ticket, if `caller` may still use it."""
        with self._store.reading() as database:
            return _invitation(database, ticket, caller)

    def join(self, by: Person, call: calls.Join) -> str:
        """Lets a link's holder in, and returns the consortium's id.

        The same member may repeat the call, in case the answer was lost.
        """
        with self._store.writing() as database:
            link = _invitation(database, call.ticket, member_id(call.card))
            if link["role"] == "founder" or (link["role"] == "site") != isinstance(
                call.card, SiteCard
            ):
                raise _for_another(link["role"])
            if link["used_by"]:
                return str(link["consortium"])
            member = Member(
                card=call.card, role=link["role"], contact=call.contact, proof=call.proof
            )
            _admit(database, link, link["consortium"], member)
        by.note_done("member.join", invited=link["name"], role=link["role"], key=call.card.id)
        return str(link["consortium"])

    def found(self, by: Person, call: calls.Found) -> str:
        """Makes a consortium with a founder's link, and returns its id.

        The call may be repeated with the same name, in case the answer was lost.
        """
        with self._store.writing() as database:
            link = _invitation(database, call.ticket, call.card.id)
            if link["role"] != "founder":
                raise _for_another(link["role"])
            if link["used_by"]:
                query = "SELECT name FROM consortia WHERE id = ?"
                made = database.execute(query, (link["consortium"],)).fetchone()["name"]
                if made != call.name:
                    raise SetupError(
                        f"This link was already used, to make {made}.",
                        "Get a new one from the hub's first page. Each makes one consortium.",
                        code="no-link",
                    )
                return str(link["consortium"])
            new = insert_consortium(database, call.name, link["owner"], call.question, call.contact)
            founder = Member(card=call.card, role="coordinator", contact=call.contact)
            _admit(database, link, new, founder)
        by.note_done("consortium.new", name=call.name, user=link["owner"])
        return new

    def requests(self, consortium: str) -> list[Any]:
        """Returns the requests to join that are waiting, oldest first."""
        query = "SELECT * FROM requests WHERE consortium = ? ORDER BY at"
        return self._store.select(query, consortium)

    def ask(self, consortium: str, hospital: str, contact: str, message: str) -> None:
        """File a request to join, unless the very same one is waiting already."""
        if not contact.strip():
            raise SetupError("The coordinator could not answer you.", "Give a contact.")
        said = (
            fields.name(hospital),
            fields.line(contact, "contact"),
            fields.text(message, "message"),
        )
        with self._store.writing() as database:
            query = "SELECT * FROM requests WHERE consortium = ?"
            waiting = database.execute(query, (consortium,)).fetchall()
            if said in [(row["hospital"], row["contact"], row["message"]) for row in waiting]:
                return
            if len(waiting) >= MOST_REQUESTS:
                raise SetupError(
                    "Too many requests await the coordinator.", "Try later.", code="throttled"
                )
            database.execute(
                "INSERT INTO requests VALUES (?, ?, ?, ?, ?, ?)",
                (secrets.token_hex(16), consortium, *said, time.time()),
            )

    def close_request(self, consortium: str, request: str) -> None:
        """Deletes a request to join, if it is still there."""
        statement = "DELETE FROM requests WHERE consortium = ? AND id = ?"
        self._store.change(statement, consortium, fields.line(request, "request"))


def _invitation(database: Connection, ticket: str, caller: str) -> Any:
    """A used link shows nothing more to anyone but the member that it let in."""
    found = database.execute(
        """SELECT * FROM invitations AS i WHERE digest = ? AND expires > ? AND (used_by = '' OR
            EXISTS (SELECT 1 FROM members WHERE consortium = i.consortium AND id = i.used_by
                AND id = ?))""",
        (ticket_digest(ticket), time.time(), caller),
    ).fetchone()
    if found is None:
        raise SetupError(
            "This link was already used, was withdrawn, or has expired.",
            "Ask the coordinator for a new one. If someone else used it, tell them so.",
            code="no-link",
        )
    return found


def _admit(database: Connection, link: Any, consortium: str, member: Member) -> None:
    card, key = member.card, member_id(member.card)
    require_room(database, consortium, member)
    # A coordinator who joins again, as to give a new contact, is still the coordinator.
    query = "SELECT 1 FROM members WHERE consortium = ? AND id = ? AND role = 'coordinator'"
    role = "coordinator" if database.execute(query, (consortium, key)).fetchone() else member.role
    is_renamed = link["role"] != "founder" and link["name"].casefold() != card.name.casefold()
    database.execute("DELETE FROM members WHERE consortium = ? AND id = ?", (consortium, key))
    about = (card.name, card_text(card), fields.line(member.contact, "contact"), member.proof)
    database.execute(
        "INSERT INTO members VALUES (?, ?, ?, ?, ?, ?, ?, '', ?, ?)",
        (consortium, key, role, *about, time.time(), link["name"] * is_renamed),
    )
    database.execute(
        "UPDATE invitations SET used_by = ?, consortium = ? WHERE digest = ?",
        (key, consortium, link["digest"]),
    )


def _for_another(role: str) -> SetupError:
    use = {
        "site": "A steward pastes it into the site's console.",
        "founder": USE_OF_A_FOUNDERS_LINK,
    }
    return SetupError(
        f"This link is for {'an' if role == 'investigator' else 'a'} {role}.",
        use.get(role, "Paste it into the workbench, or give it to `sitefit consortium join`."),
    )


def _expiry(days: float) -> float:
    if not 0 < days <= calls.LONGEST_LINK_DAYS:
        raise SetupError(f"A link lasts up to {calls.LONGEST_LINK_DAYS} days.", "Give fewer.")
    return time.time() + days * 86_400
