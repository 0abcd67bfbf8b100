"""A local account's second factor: an authenticator app's key, and recovery codes."""

import re
import secrets
from typing import NamedTuple

from sitefit_protocol.errors import SetupError
from sitefit_web.signed_in import totp
from sitefit_web.signed_in.accounts import Actor, User, require_current, require_local, token_digest
from sitefit_web.signed_in.sessions import code_guesses, factor_proof, require_factor
from sitefit_web.signed_in.store import Connection, Store

_RECOVERY_CODES = 10
_LETTERS = "abcdefghjkmnpqrstuvwxyz23456789"  # none that is taken for another
_GROUPS, _GROUP_LETTERS = 4, 5  # 99 bits, which a quick hash protects well enough


class SecondFactorProof(NamedTuple):
    """That a user gave their second factor, or has none."""

    proof: str  # holds until the factor next changes
    method: str  # for the log


NO_FACTOR = SecondFactorProof("", "password")
BY_APP, BY_RECOVERY_CODE = "password and code", "password and recovery code"


class SecondFactors:
    """A method that takes an `Actor` is audited in that one's name."""

    def __init__(self, state: Store) -> None:
        self._state = state

    def spend(self, name: str, typed: str) -> SecondFactorProof | None:
        """Takes either kind of code, once. After an app's code, no earlier one works."""
        with self._state.writing() as database:
            row = database.execute("SELECT * FROM users WHERE name = ?", (name,)).fetchone()
            if not (row and row["totp_key"]):
                return None
            proof, step = factor_proof(row["totp_key"]), totp.step_of(row["totp_key"], typed)
            if step is not None and step > row["totp_step"]:
                database.execute("UPDATE users SET totp_step = ? WHERE name = ?", (step, name))
                return SecondFactorProof(proof, BY_APP)
            spend = "DELETE FROM recovery_codes WHERE owner = ? AND digest = ?"
            is_spent = database.execute(spend, (name, _digest(name, typed))).rowcount
            return SecondFactorProof(proof, BY_RECOVERY_CODE) if is_spent else None

    def proof(self, name: str) -> str:
        """For a user whose session shows that they have passed already."""
        rows = self._state.select("SELECT totp_key FROM users WHERE name = ?", name)
        return factor_proof(rows[0]["totp_key"] if rows else None)

    def codes_left(self, name: str) -> int:
        return len(self._state.select("SELECT 1 FROM recovery_codes WHERE owner = ?", name))

    def enrol(
        self, by: Actor, password_proof: str, passed: SecondFactorProof, key: str, step: int
    ) -> list[str]:
        """`step` is of the code that confirmed the key. Ends all sessions. Returns the codes."""
        act = by.act("user.second-factor", user=by.actor, replaces=bool(passed.proof))
        with act, self._state.writing() as database:
            _require_unchanged(database, by.actor, password_proof, passed)
            _store_key(database, by.actor, key, step)
            return _new_codes(database, by.actor)

    def renew_codes(self, by: Actor, password_proof: str, passed: SecondFactorProof) -> list[str]:
        with by.act("user.recovery-codes", user=by.actor), self._state.writing() as database:
            _require_unchanged(database, by.actor, password_proof, passed)
            return _new_codes(database, by.actor)

    def turn_off(self, by: Actor, password_proof: str, passed: SecondFactorProof) -> None:
        with by.act("user.second-factor-off", user=by.actor), self._state.writing() as database:
            _require_unchanged(database, by.actor, password_proof, passed)
            _store_key(database, by.actor, None, 0)

    def reset(self, by: Actor, user: User) -> None:
        """For a lost phone. It ends the user's sessions, and leaves their password."""
        require_local(user)
        if not user.has_second_factor:
            raise SetupError(f"{user.name} has no second factor.", "There is nothing to reset.")
        with by.act("user.second-factor-reset", user=user.name), self._state.writing() as database:
            _store_key(database, user.name, None, 0)


def _require_unchanged(
    database: Connection, name: str, password: str, passed: SecondFactorProof
) -> None:
    require_current(database, name, password)
    require_factor(database, name, passed.proof)


def _store_key(database: Connection, name: str, key: str | None, step: int) -> None:
    database.execute(
        "UPDATE users SET totp_key = ?, totp_step = ? WHERE name = ?", (key, step, name)
    )
    database.execute("DELETE FROM recovery_codes WHERE owner = ?", (name,))
    database.execute('DELETE FROM sessions WHERE "user" = ?', (name,))
    guesses = token_digest(code_guesses(name))
    database.execute("DELETE FROM attempts WHERE name_digest = ?", (guesses,))


def _new_codes(database: Connection, name: str) -> list[str]:
    def group() -> str:
        return "".join(secrets.choice(_LETTERS) for _ in range(_GROUP_LETTERS))

    codes = ["-".join(group() for _ in range(_GROUPS)) for _ in range(_RECOVERY_CODES)]
    database.execute("DELETE FROM recovery_codes WHERE owner = ?", (name,))
    for code in codes:
        database.execute("INSERT INTO recovery_codes VALUES (?, ?)", (name, _digest(name, code)))
    return codes


def _digest(name: str, code: str) -> str:
    plain = re.sub(r"\W", "", code.lower())
    return token_digest(f"{name}/{plain}")
