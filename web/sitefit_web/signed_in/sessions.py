"""Who is signed in, and how often anyone may guess a password."""

import secrets
import time

from sitefit_web.signed_in.accounts import User, require_current, token_digest, user_of
from sitefit_web.signed_in.store import Store

IDLE_MINUTES = 30
LONGEST_HOURS = 12
THROTTLE_MINUTES = 15
_GUESSES_PER_NAME = 5
_GUESSES_PER_ADDRESS = 30
_TOUCH_SECONDS = 60


def new_cookie() -> str:
    return secrets.token_urlsafe(32)


def form_token(cookie: str) -> str:
    """Proves that a form came from a page which was served to this cookie's holder."""
    return token_digest(f"form/{cookie}")


class Sessions:
    def __init__(self, state: Store) -> None:
        self._state = state

    def start(self, name: str, proof: str) -> str:
        """`proof` is for the user's password. Returns the cookie."""
        cookie, now = new_cookie(), time.time()
        with self._state.writing() as database:
            require_current(database, name, proof)
            database.execute(
                "DELETE FROM sessions WHERE started_at < ?", (now - LONGEST_HOURS * 3600,)
            )
            database.execute(
                "INSERT INTO sessions VALUES (?, ?, ?, ?)", (token_digest(cookie), name, now, now)
            )
            database.execute("UPDATE users SET signed_in_at = ? WHERE name = ?", (now, name))
        return cookie

    def user(self, cookie: str) -> User | None:
        digest, now = token_digest(cookie), time.time()
        rows = self._state.select(
            'SELECT users.*, seen_at FROM sessions JOIN users ON "user" = name '
            "WHERE digest = ? AND seen_at > ? AND started_at > ?",
            digest,
            now - IDLE_MINUTES * 60,
            now - LONGEST_HOURS * 3600,
        )
        if rows and now - rows[0]["seen_at"] > _TOUCH_SECONDS:
            self._state.change("UPDATE sessions SET seen_at = ? WHERE digest = ?", now, digest)
        return user_of(rows[0]) if rows else None

    def end(self, cookie: str) -> None:
        self._state.change("DELETE FROM sessions WHERE digest = ?", token_digest(cookie))

    def end_all(self, name: str) -> None:
        self._state.change('DELETE FROM sessions WHERE "user" = ?', name)

    def may_guess(self, name: str, address: str) -> bool:
        """Counts the guess before it is checked, so that guesses sent together all count."""
        digest, now = token_digest(name), time.time()
        with self._state.writing() as database:
            database.execute("DELETE FROM attempts WHERE at < ?", (now - THROTTLE_MINUTES * 60,))
            made = database.execute(
                "SELECT count(*) FILTER (WHERE name_digest = ?) AS for_name, "
                "count(*) FILTER (WHERE address = ?) AS here FROM attempts",
                (digest, address),
            ).fetchone()
            if made["for_name"] >= _GUESSES_PER_NAME or made["here"] >= _GUESSES_PER_ADDRESS:
                return False
            database.execute("INSERT INTO attempts VALUES (?, ?, ?)", (digest, address, now))
        return True

    def guessed_right(self, name: str) -> None:
        self._state.change("DELETE FROM attempts WHERE name_digest = ?", token_digest(name))
