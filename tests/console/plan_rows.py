"""Writes the audit rows of a plan's run as a gateway does, so that a test can have any run."""

import json
import secrets

from sitefit_gateway.audit.rows import Entry

RESULT = {"result": {"n": 412, "coef": [0.125]}}


def refused(rule):
    return {"refused": [{"rule": rule, "term": "", "remedy": "Merge levels."}]}


class PlanRun:
    """Collects the rows in `entries`. `fields` are the same in each, such as the study's id."""

    def __init__(self, names, declined=None, **fields):
        self.id, self.round, self.entries = secrets.token_hex(16), 0, []
        who = {"actor": "m" * 32, "actor_name": "Study lead", "address": "192.0.2.1"}
        self._fields = {"study": "5" * 64, "run": self.id, **who, **fields}
        opening = {"analyses": names} | ({"declined": declined} if declined else {})
        self.add("open", detail=json.dumps(opening))

    def add(self, action, reason="", **fields):
        ending = {"decision": "refused" if reason else "allowed", "reason": reason}
        self.entries.append(Entry(action=action, **self._fields | ending | fields))
        return self

    def step(self, steps, conclusions=(), is_last=False):
        """One round. A step is its count of numbers, or the rule that refused it."""
        self.round += 1
        for name, said in dict(conclusions).items():
            rule = said["refused"][0]["rule"] if "refused" in said else ""
            query, detail = '{"step":"conclusion","sealed":true}', {"analysis": name, **said}
            self.add(
                "round", rule, round=self.round, requests=0, query=query, detail=json.dumps(detail)
            )
        analyses = {
            name: {"step": "fit", "numbers": 0, "reason" if str(e) == e else "numbers": e}
            for name, e in steps.items()
        }
        query = {"step": "plan", "sealed": True, "analyses": analyses}
        return self.add(
            "round",
            next((each["reason"] for each in analyses.values() if "reason" in each), ""),
            round=self.round,
            numbers=sum(each["numbers"] for each in analyses.values()),
            query=json.dumps(query | ({"is_last": True} if is_last else {})),
        )


def paper(rounds=3, **fields):
    """Its five analyses each end in another way, and its second round refuses two steps."""
    names = ["table", "cox", "narrow", "odd", "left_out"]
    run = PlanRun(names, {"left_out": "struck"}, **fields)
    run.step({"table": 10, "cox": 20, "narrow": 5, "odd": 5})
    run.step({"table": 10, "cox": "weight", "odd": "likelihood"}, {"narrow": refused("cell")})
    for _ in range(rounds - 3):
        run.step({"cox": 20})
    endings = {"cox": RESULT, "table": RESULT, "odd": {"failed": "It does not converge."}}
    return run.step({}, endings, is_last=True)
