"""Access state: registered masters, whose study is whose, and which tokens are spent."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from sitefit_gateway.storage.database import Database
from sitefit_gateway.storage.schema import masters, spent_tokens, study_masters
from sitefit_network.access import within
from sitefit_protocol.cards import MasterCard
from sitefit_protocol.keys import fingerprint
from sitefit_protocol.tokens import Claims

_KEEP_TOKENS_SECONDS = 3600  # past their expiry, in case the clock is set back

_MASTERS = sa.select(masters).where(masters.c.id.in_(sa.bindparam("ids", expanding=True)))
_OWNERS = sa.select(study_masters.c.study, study_masters.c.master).where(
    study_masters.c.study.in_(sa.bindparam("studies", expanding=True))
)


@dataclass(frozen=True)
class RegisteredMaster:
    id: str
    name: str
    signing_key: str
    networks: tuple[str, ...]  # empty for anywhere
    revoked: bool
    added_at: float

    @property
    def fingerprint(self) -> str:
        return fingerprint(self.signing_key)

    def may_call_from(self, address: str) -> bool:
        return not self.networks or within(address, self.networks)


@dataclass(frozen=True)
class Admission:
    """The state of things at the moment when a token was to be spent."""

    is_first_use: bool
    master: RegisteredMaster
    owner: str | None  # of the study that the request names


class Access:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._spend = database.insert_new(spent_tokens).returning(spent_tokens.c.id)

    def masters(self) -> list[RegisteredMaster]:
        with self._database.reading() as connection:
            rows = connection.execute(sa.select(masters).order_by(masters.c.name, masters.c.id))
            return [_master(row) for row in rows]

    def find(self, ids: Sequence[str]) -> list[RegisteredMaster | None]:
        with self._database.reading() as connection:
            found = _masters_by_id(connection, ids)
        return [found.get(each) for each in ids]

    def register(self, card: MasterCard, networks: Sequence[str]) -> None:
        row = {"name": card.name, "networks": " ".join(networks), "revoked": False}
        new = {"id": card.id, "signing_key": card.signing_key, "added_at": int(time.time())}
        with self._database.writing() as connection:
            connection.execute(self._database.insert_new(masters), row | new)
            connection.execute(masters.update().where(masters.c.id == card.id), row)

    def revoke(self, master: str) -> None:
        with self._database.writing() as connection:
            connection.execute(masters.update().where(masters.c.id == master), {"revoked": True})

    def assign(self, study: str, master: str) -> None:
        with self._database.writing() as connection:
            insert = self._database.insert_new(study_masters)
            connection.execute(insert, {"study": study, "master": master})

    def unassign(self, study: str) -> None:
        with self._database.writing() as connection:
            connection.execute(study_masters.delete().where(study_masters.c.study == study))

    def admit(self, requests: Sequence[tuple[Claims, str, str]]) -> list[Admission]:
        """Spend the token of each (token, address, study), in one durable transaction.

        One that its master may not use is not stored: no rate holds those back.
        """
        with self._database.writing() as connection:
            found = _masters_by_id(connection, [claims.iss for claims, _, _ in requests])
            tokens = [
                {"id": claims.iss + claims.jti, "expires": claims.exp}
                for claims, address, _ in requests
                if not found[claims.iss].revoked and found[claims.iss].may_call_from(address)
            ]
            unspent = set(connection.execute(self._spend, tokens).scalars() if tokens else ())
            studies = list({study for _, _, study in requests})
            owners = {r.study: r.master for r in connection.execute(_OWNERS, {"studies": studies})}
        admissions = []
        for claims, address, study in requests:
            token, master = claims.iss + claims.jti, found[claims.iss]
            is_first_use = token in unspent and master.may_call_from(address)
            admissions.append(Admission(is_first_use, master, owners.get(study)))
            if is_first_use:
                unspent.remove(token)
        return admissions

    def forget_old_tokens(self) -> None:
        with self._database.writing() as connection:
            long_expired = spent_tokens.c.expires < int(time.time()) - _KEEP_TOKENS_SECONDS
            connection.execute(spent_tokens.delete().where(long_expired))


def _masters_by_id(connection: sa.Connection, ids: Sequence[str]) -> dict[str, RegisteredMaster]:
    return {row.id: _master(row) for row in connection.execute(_MASTERS, {"ids": list(set(ids))})}


def _master(row: sa.Row[Any]) -> RegisteredMaster:
    networks = tuple(row.networks.split())
    return RegisteredMaster(row.id, row.name, row.signing_key, networks, row.revoked, row.added_at)
