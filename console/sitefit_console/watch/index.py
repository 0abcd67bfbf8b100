"""An index of the audit log, so that pages stay quick however long it grows.

It holds nothing that the log does not, and is rebuilt whenever it is missing or out of step.
"""

import hashlib
import json
import sqlite3
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import lru_cache

import msgspec

from sitefit_console import pairing
from sitefit_console.runs import Run, belongs_to_a_run, refusals_in
from sitefit_console.store import Store
from sitefit_console.vocabulary import is_request
from sitefit_gateway.audit.rows import Row
from sitefit_protocol.errors import SetupError
from sitefit_runtime.home import SiteHome

MINUTE, HOUR, DAY = 60, 3600, 86_400
_KEPT_SECONDS = {MINUTE: 2 * HOUR, HOUR: 35 * DAY, DAY: 100 * 365 * DAY}
_MOST_ALIKE = 50  # unfinished acts that an outcome is compared with

# In `rows`, each text is an 8-byte key: narrow rows make any mix of filters one quick scan.
_MIGRATIONS = (
    """
    CREATE TABLE rows (
        seq INTEGER PRIMARY KEY, at INTEGER, is_request INTEGER, decision INTEGER, action INTEGER,
        reason INTEGER, actor INTEGER, study INTEGER, address INTEGER, run INTEGER, row_hash INTEGER
    );
    CREATE TABLE totals (
        grain INTEGER, start INTEGER, actor TEXT, study TEXT, decision TEXT, reason TEXT,
        requests INTEGER, numbers INTEGER,
        PRIMARY KEY (grain, start, actor, study, decision, reason)
    ) WITHOUT ROWID;
    CREATE TABLE runs (
        study TEXT, run TEXT, actor_name TEXT, first_seq INTEGER, started_at REAL, ended_at REAL,
        rounds INTEGER, numbers INTEGER, is_closed INTEGER, problem TEXT, PRIMARY KEY (study, run)
    );
    CREATE INDEX newest_runs ON runs (first_seq);
    CREATE INDEX newest_runs_of_study ON runs (study, first_seq);
    """,
    # An act's two rows name each other. The index is emptied, so that old acts are paired too.
    """
    DELETE FROM rows;
    DELETE FROM totals;
    DELETE FROM runs;
    ALTER TABLE rows ADD COLUMN requested_in INTEGER;
    ALTER TABLE rows ADD COLUMN ended_in INTEGER;
    CREATE TABLE unfinished (
        shared TEXT, seq INTEGER, detail TEXT, PRIMARY KEY (shared, seq)
    ) WITHOUT ROWID;
    """,
    # A run's rows each name the next, so that the log can show a run once. `further_reasons` has
    # the refusals of a plan's analyses that are not their row's own reason.
    """
    DELETE FROM rows;
    DELETE FROM totals;
    DELETE FROM unfinished;
    DROP TABLE runs;
    ALTER TABLE rows ADD COLUMN next_in_run INTEGER;
    ALTER TABLE totals ADD COLUMN refusals INTEGER;
    ALTER TABLE totals ADD COLUMN volume INTEGER;
    CREATE TABLE runs (
        study TEXT, run TEXT, first_seq INTEGER, summary BLOB, PRIMARY KEY (study, run)
    );
    CREATE INDEX newest_runs ON runs (first_seq);
    CREATE INDEX newest_runs_of_study ON runs (study, first_seq);
    CREATE TABLE further_reasons (
        reason INTEGER, seq INTEGER, PRIMARY KEY (reason, seq)
    ) WITHOUT ROWID;
    """,
)
_ADD_ROW = "INSERT INTO rows VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, NULL, NULL, NULL)"
_ADD_TO_TOTAL = """
    INSERT INTO totals VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE
    SET requests = requests + excluded.requests, numbers = numbers + excluded.numbers,
        refusals = refusals + excluded.refusals, volume = volume + excluded.volume
"""
_AMOUNTS = ("requests", "numbers", "refusals", "volume")  # the last columns of `totals`


@lru_cache(maxsize=4096)
def key(text: str) -> int:
    if not text:
        return 0
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8], signed=True)


class Index:
    def __init__(self, home: SiteHome) -> None:
        path = home.console / "audit-index.db"
        try:
            self.store = Store(path, _MIGRATIONS)
            self.span()
        except SetupError:  # damaged, or from another version
            for file in home.console.glob(f"{path.name}*"):
                file.unlink()
            self.store = Store(path, _MIGRATIONS)
        self.store.select("PRAGMA journal_mode = WAL")

    def span(self) -> tuple[int, int]:
        """The first and last row that it holds, or zeros."""
        ((first, last),) = self.store.select(
            "SELECT (SELECT min(seq) FROM rows), (SELECT max(seq) FROM rows)"
        )
        return first or 0, last or 0

    def holds(self, seq: int, row_hash: str) -> bool:
        query = "SELECT 1 FROM rows WHERE seq = ? AND row_hash = ?"
        return bool(self.store.select(query, seq, key(row_hash)))

    def pairs(self, seqs: Sequence[int]) -> list[tuple[int, int]]:
        """The first and last row of each finished act that has one of these rows."""
        found = self.store.select(
            "SELECT coalesce(requested_in, seq), coalesce(ended_in, seq) FROM rows "
            "WHERE seq IN (SELECT value FROM json_each(?)) AND coalesce(requested_in, ended_in)",
            json.dumps(list(seqs)),
        )
        return [(first, last) for first, last in found]

    def clear(self) -> None:
        with self.store.writing() as database:
            database.execute("DELETE FROM rows")
            database.execute("DELETE FROM totals")
            database.execute("DELETE FROM runs")
            database.execute("DELETE FROM unfinished")
            database.execute("DELETE FROM further_reasons")

    def add(self, rows: Sequence[Row]) -> None:
        oldest = {grain: time.time() - kept for grain, kept in _KEPT_SECONDS.items()}
        requests = [row for row in rows if is_request(row)]
        with self.store.writing() as database:
            database.executemany(_ADD_ROW, map(_keys, rows))
            _pair(database, rows)
            volumes = _add_to_runs(database, requests)
            database.executemany(_ADD_TO_TOTAL, _totals(requests, volumes, oldest))
            database.executemany(
                "INSERT OR IGNORE INTO further_reasons VALUES (?, ?)",
                (
                    (key(each.reason), row.seq)
                    for row in requests
                    for each in refusals_in(row)
                    if each.reason != row.reason
                ),
            )
            database.executemany("DELETE FROM totals WHERE grain = ? AND start < ?", oldest.items())


def _keys(row: Row) -> tuple[int, ...]:
    texts = row.decision, row.action, row.reason, row.actor, row.study, row.address, row.run
    return row.seq, row.at, is_request(row), *map(key, texts), key(row.row_hash)


def _pair(database: sqlite3.Connection, rows: Sequence[Row]) -> None:
    for row in rows:
        if pairing.begins_an_act(row):
            begun = (pairing.shared(row), row.seq, row.detail)
            database.execute("INSERT INTO unfinished VALUES (?, ?, ?)", begun)
        elif pairing.may_end_an_act(row):
            shared = pairing.shared(row)
            alike = database.execute(
                "SELECT seq, detail FROM unfinished WHERE shared = ? ORDER BY seq DESC LIMIT ?",
                (shared, _MOST_ALIKE),
            )
            if seq := pairing.ended_by(row, alike.fetchall()):
                database.execute(
                    "DELETE FROM unfinished WHERE shared = ? AND seq = ?", (shared, seq)
                )
                database.execute("UPDATE rows SET ended_in = ? WHERE seq = ?", (row.seq, seq))
                database.execute("UPDATE rows SET requested_in = ? WHERE seq = ?", (seq, row.seq))


def read_run(database: sqlite3.Connection, study: str, run: str) -> Run | None:
    query = "SELECT summary FROM runs WHERE study = ? AND run = ?"
    found = database.execute(query, (study, run)).fetchone()
    return msgspec.json.decode(found[0], type=Run) if found else None


def _add_to_runs(database: sqlite3.Connection, rows: Sequence[Row]) -> dict[int, int]:
    """Returns what each row of a run adds to its investigator's volume, by the row's number."""
    runs: dict[tuple[str, str], Run] = {}
    volumes, links = {}, []
    for row in filter(belongs_to_a_run, rows):
        which = row.study, row.run
        run = runs[which] = runs.get(which) or read_run(database, *which) or Run.starting_with(row)
        volumes[row.seq] = run.volume_of(row)
        links.append((row.seq, run.last_seq))
        run.add(row)
    database.executemany("UPDATE rows SET next_in_run = ? WHERE seq = ?", links)
    database.executemany(
        "INSERT OR REPLACE INTO runs VALUES (?, ?, ?, ?)",
        ((*which, run.first_seq, msgspec.json.encode(run)) for which, run in runs.items()),
    )
    return volumes


def _totals(
    rows: Sequence[Row], volumes: dict[int, int], oldest: dict[int, float]
) -> list[tuple[object, ...]]:
    amounts: defaultdict[tuple[object, ...], Counter[str]] = defaultdict(Counter)
    for row in rows:
        seconds, refusals = row.at // 10**6, refusals_in(row)
        # Anyone can put any study in a path, and must not get a line of their own by it.
        study = "" if row.decision == "denied" else row.study
        for grain, since in oldest.items():
            if seconds >= since:
                group = (grain, seconds - seconds % grain, row.actor, study)
                own = amounts[*group, row.decision, row.reason]
                own["requests"] += row.requests
                own["numbers"] += row.numbers
                own["volume"] += volumes.get(row.seq, row.requests)
                for each in refusals:
                    decision = "refused" if each.analysis else row.decision
                    amounts[*group, decision, each.reason]["refusals"] += each.times
    return [(*group, *(own[name] for name in _AMOUNTS)) for group, own in amounts.items()]
