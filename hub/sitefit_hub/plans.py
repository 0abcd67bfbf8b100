"""The plans on a consortium's page: where each stands at its sites, and which have stalled.

Sites report their own state, and who else takes part. A site that leaves takes its state with it,
and the others stop reporting the plan once they confirm the new roster. So the hub notes the
departure itself, and keeps such a plan on the page for a while.
"""

import time
from collections.abc import Mapping, Sequence
from typing import Any

from sitefit_protocol.hub.consortia import MOST_PLANS, Plan, PlanState
from sitefit_protocol.rosters import Roster
from sitefit_web.signed_in.store import Connection

DAYS_STALLED = 90  # for which a plan stays on the page after one of its sites has left
_UNDER_WAY = ("pending", "approved", "suspended")
_NOTE_PARTY = """INSERT INTO plan_parties VALUES (?, ?, ?, ?, ?)
    ON CONFLICT (consortium, plan, site) DO UPDATE SET left_at = excluded.left_at"""


def keep_states(
    database: Connection, consortium: str, site_id: str, plans: Sequence[PlanState]
) -> None:
    """Stores the states of a site's plans, in place of all that it has reported before."""
    key = (consortium, site_id)
    database.execute("DELETE FROM plan_states WHERE consortium = ? AND site = ?", key)
    for place, plan in enumerate(plans):
        database.execute(
            "INSERT INTO plan_states VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT DO NOTHING",
            (*key, plan.id, plan.master, plan.state, place),
        )
    database.execute(
        """DELETE FROM plan_parties WHERE consortium = ? AND (
            (left_at = 0 AND plan NOT IN (SELECT plan FROM plan_states WHERE consortium = ?))
            OR (left_at > 0 AND left_at < ?))""",
        (consortium, consortium, time.time() - DAYS_STALLED * 86_400),
    )


def keep_parties(
    database: Connection,
    consortium: str,
    roster: Roster,
    plans: Sequence[PlanState],
    parties: Mapping[str, str],
) -> None:
    """Stores which sites take part in each plan, as one of them has reported.

    `parties` has a hexadecimal number for each plan, with one bit for each member of `roster`.
    """
    query = "SELECT plan, site FROM plan_parties WHERE consortium = ? AND left_at = 0"
    known = {(row["plan"], row["site"]) for row in database.execute(query, (consortium,))}
    for plan in plans:
        bits = int(parties.get(plan.id) or "0", 16)
        for place, site in enumerate(roster.members):
            if bits >> place & 1 and (plan.id, site.name) not in known:
                database.execute(_NOTE_PARTY, (consortium, plan.id, site.name, plan.master, 0))


def note_departure(database: Connection, consortium: str, name: str) -> None:
    """Marks the plans that are under way at this site as stalled. Call it before removing it."""
    query = """SELECT s.plan, s.master, s.state, m.name FROM plan_states AS s JOIN members AS m
        ON m.consortium = s.consortium AND m.id = s.site WHERE s.consortium = ?"""
    states = database.execute(query, (consortium,)).fetchall()
    query = "SELECT plan FROM plan_parties WHERE consortium = ? AND site = ?"
    its_plans = {row["plan"] for row in database.execute(query, (consortium, name))}
    its_plans |= {row["plan"] for row in states if row["name"] == name}
    for row in states:
        if row["plan"] in its_plans and row["state"] in _UNDER_WAY:
            database.execute(
                _NOTE_PARTY, (consortium, row["plan"], name, row["master"], time.time())
            )


def described(
    states: list[Any], parties: list[Any], labels: list[Any], members: list[Any]
) -> tuple[Plan, ...]:
    """Returns a consortium's plans, with the stalled ones first.

    The arguments are its rows of the tables plan_states, plan_parties, plan_labels and members.
    """
    names = {row["id"]: row["name"] for row in members}
    label_of = {row["plan"]: row["label"] for row in labels}
    departures = [row for row in parties if row["left_at"]]
    masters = {row["plan"]: row["master"] for row in (*departures, *states)}

    def plan(plan_id: str) -> Plan:
        # A site that has joined since the members were read is left for the next look.
        own = (row for row in states if row["plan"] == plan_id and row["site"] in names)
        held = {names[row["site"]]: row["state"] for row in own}
        others = [row for row in parties if row["plan"] == plan_id and row["site"] not in held]
        is_under_way = any(state in _UNDER_WAY for state in held.values())
        awaited = (row["site"] for row in others if is_under_way and not row["left_at"])
        return Plan(
            id=plan_id,
            label=label_of.get(plan_id, ""),
            investigator=names.get(masters[plan_id], ""),
            states=held,
            not_reached=tuple(sorted(name for name in awaited if name in names.values())),
            departed=tuple(sorted(row["site"] for row in others if row["left_at"])),
        )

    return tuple(map(plan, list(masters)[:MOST_PLANS]))
