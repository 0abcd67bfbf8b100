"""The hub's record of consortia and their members. Its callers check who may ask."""

import secrets
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import msgspec

from sitefit_hub import fields, plans
from sitefit_hub.events import Person
from sitefit_protocol.cards import MasterCard, SiteCard
from sitefit_protocol.errors import SetupError
from sitefit_protocol.hub import calls
from sitefit_protocol.hub.consortia import (
    Consortium,
    Invited,
    Member,
)
from sitefit_web.signed_in.page_request import not_found
from sitefit_web.signed_in.store import Connection, Store

_ONLINE_SECONDS = 180  # since a direct site's last report, which comes every minute


def member_id(card: SiteCard | MasterCard) -> str:
    """Returns the id of the key with which this card's holder signs its requests to the hub."""
    return card.relay_id if isinstance(card, SiteCard) else card.id


class Registry:
    """Reads and changes consortia.

    `consortium` is an id, `about` is a row from `row`, and `by` is the person whom the log names. A
    method raises SetupError if the consortium is unknown, or some text will not do.
    """

    def __init__(self, store: Store, is_linked: Callable[[str], bool]) -> None:
        self._store = store
        self._is_linked = is_linked

    def all(self) -> list[Any]:
        """Returns every consortium's row, by name."""
        return self._store.select("SELECT * FROM consortia ORDER BY name")

    def row(self, consortium: str) -> Any:
        """Returns one consortium's row."""
        for found in self._store.select("SELECT * FROM consortia WHERE id = ?", consortium):
            return found
        raise not_found("consortium")

    def member(self, consortium: str, caller: str) -> Any:
        """Returns the row of the member whose key is `caller`.

        Raises SetupError if there is none.
        """
        query = "SELECT * FROM members WHERE consortium = ? AND id = ?"
        for found in self._store.select(query, consortium, caller):
            return found
        raise SetupError(
            "Your key is not in that consortium.",
            "You left, you were removed, or the hub was restored from a backup that is older than "
            "your joining. To come back, ask the coordinator for a new link.",
            code="not-member",
        )

    def is_site(self, caller: str) -> bool:
        """Returns whether this key is a site's, in any consortium."""
        query = "SELECT 1 FROM members WHERE id = ? AND role = 'site'"
        return bool(self._store.select(query, caller))

    def may_reach(self, master: str, site: str) -> bool:
        """Returns whether this master and this site are in a consortium together."""
        query = """SELECT 1 FROM members AS m JOIN members AS s ON m.consortium = s.consortium
            WHERE m.id = ? AND m.role <> 'site' AND s.id = ? AND s.role = 'site'"""
        return bool(self._store.select(query, master, site))

    def consortia_by_member(self) -> defaultdict[str, set[str]]:
        """Returns the ids of each member's consortia, by the member's id."""
        found = defaultdict(set)
        for row in self._store.select("SELECT id, consortium FROM members"):
            found[row["id"]].add(row["consortium"])
        return found

    def describe(self, consortium: str) -> Consortium:
        """Returns a consortium as its members see it, with its members, open links and plans."""
        about = self.row(consortium)

        def its(table: str, rest: str = "") -> list[Any]:
            query = f"SELECT * FROM {table} WHERE consortium = ? {rest}"  # noqa: S608 (our own words)
            return self._store.select(query, consortium)

        members, now = its("members", "ORDER BY name"), time.time()
        return Consortium(
            **{key: about[key] for key in ("id", "name", "question", "variables", "contact")},
            members=tuple(map(self._member, members)),
            invited=tuple(
                Invited(**{key: row[key] for key in Invited.__struct_fields__})
                for row in its("invitations", "AND used_by = '' ORDER BY name")
                if row["expires"] > now
            ),
            plans=plans.described(
                its("plan_states", "ORDER BY place, plan"),
                its("plan_parties", "ORDER BY plan"),
                its("plan_labels"),
                members,
            ),
            requests=len(its("requests")),
        )

    def create(self, by: Person, name: str, question: str, contact: str) -> str:
        """Makes a consortium that `by` manages, and returns its id."""
        with by.act("consortium.new", name=name), self._store.writing() as database:
            return insert_consortium(database, name, by.actor, question, contact)

    def edit(
        self, by: Person, about: Any, question: str, variables: str, contact: str, is_listed: bool
    ) -> None:
        """Changes what a consortium says of itself, and whether it is on the public list."""
        if is_listed and not question.strip():
            raise SetupError("A listed consortium needs a question.", "Say what it studies.")
        with by.act("consortium.edit", name=about["name"], listed=is_listed):
            self._store.change(
                "UPDATE consortia SET question = ?, variables = ?, contact = ?, is_listed = ? "
                "WHERE id = ?",
                fields.text(question, "question"),
                fields.text(variables, "list of variables"),
                fields.line(contact, "contact"),
                int(is_listed),
                about["id"],
            )

    def delete(self, by: Person, about: Any) -> None:
        """Deletes a consortium, with its members, links and requests."""
        with by.act("consortium.delete", name=about["name"]):
            self._store.change("DELETE FROM consortia WHERE id = ?", about["id"])

    def remove_member(self, by: Person, consortium: str, name: str) -> None:
        """Removes the member of that name.

        An unused link for the same name stays, since it may be how the member is to return.
        """
        statement = "DELETE FROM members WHERE consortium = ? AND name = ?"
        with (
            by.act("member.remove", consortium=self.row(consortium)["name"], name=name),
            self._store.writing() as database,
        ):
            key = (consortium, fields.line(name, "name"))
            plans.note_departure(database, *key)
            if not database.execute(statement, key).rowcount:
                raise SetupError(f"No member is called {name}.", "Check the name.")

    def take_report(self, report: calls.Report) -> None:
        """Stores a site's report: its card, the roster that it has confirmed, and its plans.

        The card may have changed, as when the site's TLS key is replaced.
        """
        consortium, card = report.consortium, report.card
        roster = self.describe(consortium).roster
        with self._store.writing() as database:
            require_room(database, consortium, Member(card=card, role="site"))
            database.execute(
                "UPDATE members SET name = ?, card = ?, confirmed = ?, seen_at = ? "
                "WHERE consortium = ? AND id = ?",
                (
                    card.name,
                    card_text(card),
                    report.confirmed,
                    time.time(),
                    consortium,
                    card.relay_id,
                ),
            )
            plans.keep_states(database, consortium, card.relay_id, report.plans)
            if isinstance(report, calls.ReportInFull) and roster and roster.id == report.confirmed:
                plans.keep_parties(database, consortium, roster, report.plans, report.parties)

    def forget_stalled_plan(self, consortium: str, plan: str) -> None:
        """Stops showing a plan as stalled by a site that has left."""
        statement = "DELETE FROM plan_parties WHERE consortium = ? AND plan = ? AND left_at > 0"
        self._store.change(statement, consortium, fields.line(plan, "plan"))

    def label_plan(self, consortium: str, plan: str, label: str) -> None:
        """Gives a plan a name on the consortium's page, since the hub knows only its id."""
        if plan not in {each.id for each in self.describe(consortium).plans}:
            raise not_found("plan")
        self._store.change(
            "INSERT INTO plan_labels VALUES (?, ?, ?) "
            "ON CONFLICT (consortium, plan) DO UPDATE SET label = excluded.label",
            consortium,
            plan,
            fields.line(label, "plan's name"),
        )

    def _member(self, row: Any) -> Member:
        card = _card(row)
        is_recent = time.time() - row["seen_at"] < _ONLINE_SECONDS
        is_relayed = isinstance(card, SiteCard) and card.is_relayed
        return Member(
            **{
                key: row[key]
                for key in ("role", "contact", "proof", "confirmed", "seen_at", "invited_as")
            },
            card=card,
            is_online=self._is_linked(row["id"]) if is_relayed else is_recent,
        )


def insert_consortium(
    database: Connection, name: str, owner: str, question: str, contact: str
) -> str:
    """Adds a consortium and returns its id. Raises SetupError if the name is taken."""
    taken = database.execute("SELECT name FROM consortia").fetchall()
    if fields.name(name).casefold() in {row["name"].casefold() for row in taken}:
        raise SetupError(f"There is already a consortium {name} here.", "Choose another name.")
    new = secrets.token_hex(16)
    database.execute(
        "INSERT INTO consortia VALUES (?, ?, ?, ?, '', ?, 0)",
        (new, name, owner, fields.text(question, "question"), fields.line(contact, "contact")),
    )
    return new


def require_room(database: Connection, consortium: str, member: Member) -> None:
    """Raises SetupError unless the roster stays valid with this member in it.

    Any member with the same key is taken to make way for it.
    """
    query = "SELECT * FROM members WHERE consortium = ? AND id <> ?"
    rows = database.execute(query, (consortium, member_id(member.card))).fetchall()
    others = [Member(card=_card(row), role=row["role"]) for row in rows]
    try:
        if member.card.name.casefold() in {each.card.name.casefold() for each in others}:
            raise ValueError("another member has that name")
        Consortium(id="", name="-", members=(*others, member))
    except ValueError as error:
        raise SetupError(
            f"{member.card.name} cannot be in this consortium: {error}.",
            "If that is yours under an earlier key, ask the coordinator to remove it first.",
        ) from None


def card_text(card: SiteCard | MasterCard) -> str:
    """Returns a card as the JSON that the database keeps."""
    return msgspec.json.encode(card).decode()


def _card(row: Any) -> SiteCard | MasterCard:
    card: SiteCard | MasterCard = msgspec.json.decode(row["card"], type=SiteCard | MasterCard)
    return card
