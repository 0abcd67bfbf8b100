"""The consortia that this site has joined at a hub. The console writes; the gateway dials."""

from sitefit_gateway.storage.database import Database
from sitefit_gateway.storage.schema import memberships
from sitefit_protocol.encoding import Versioned, from_json, to_json
from sitefit_protocol.hub.addresses import HubAddress


class Membership(Versioned, frozen=True, kw_only=True):
    name: str
    hub: HubAddress
    consortium: str  # its id there
    admitted: tuple[str, ...] = ()  # masters that are registered only because a roster has them


class Memberships:
    def __init__(self, database: Database) -> None:
        self._database = database

    def all(self) -> dict[str, Membership]:
        with self._database.reading() as connection:
            rows = connection.execute(memberships.select().order_by(memberships.c.name))
            return {r.name: from_json(r.record.encode(), Membership, "membership") for r in rows}

    def save(self, membership: Membership) -> None:
        row = {"name": membership.name, "record": to_json(membership).decode()}
        with self._database.writing() as connection:
            connection.execute(memberships.delete().where(memberships.c.name == membership.name))
            connection.execute(memberships.insert(), row)

    def remove(self, name: str) -> None:
        with self._database.writing() as connection:
            connection.execute(memberships.delete().where(memberships.c.name == name))
