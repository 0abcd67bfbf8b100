"""A lab host whose worker steers a logistic fit, and writes down the other site's answers.

Its share is so large that the totals' Newton step is its next probe, and that the rules on the
totals see nothing. It never objects. SITEFIT_TEST_ANSWERS names the file.
"""

import json
import os
from dataclasses import replace

import numpy as np

from insider.steering import SPREAD, Logistic
from sitefit._lab import host
from sitefit_methods import algebra
from sitefit_protocol import arrays, masks
from sitefit_protocol.sealed import sums
from sitefit_worker.rounds.turns import OwnTurn
from sitefit_worker.rounds.wire import Wire

_HUGE = 1e9
_honest_round = Wire.round
_honest_together = sums.together
_latest_turns = []
_random = np.random.default_rng(0)


def _noting_together(turns, query, **more):
    _latest_turns[:] = turns
    return _honest_together(turns, query, **more)


async def _steering_round(wire, turns, fitting):
    ((analysis, turn),) = turns.items()  # the test runs one analysis at a time
    query, values = turn.query, turn.values
    if query.step != "fit":
        return await _honest_round(wire, {analysis: replace(turn, objections=())}, fitting)
    given = {name: arrays.from_wire(each) for name, each in query.arrays.items()}
    now, digest = given["coefficients"], wire._transcript.digest
    slopes = _random.normal(size=4)
    slopes *= Logistic.length / np.linalg.norm(slopes) / [0.5, *SPREAD[1:]]
    made_up = [_HUGE**2 * wire._transcript.round, *_HUGE * (np.array([now[0], *slopes]) - now)]
    made_up += [*algebra.pack(_HUGE * np.eye(len(now)))]
    loads = np.resize([0, _HUGE], len(values) - len(made_up))
    own_mask = wire._masks.hide(np.zeros(len(values)), digest)
    wire._masks._used.clear()

    steering = OwnTurn(query=query, values=np.array([*made_up, *loads]))
    found = await _honest_round(wire, {analysis: steering}, fitting)
    if share := _latest_turns[1 - wire._position].share:
        record = {name: each.tolist() for name, each in given.items()}
        record |= {
            "analysis": analysis,
            "sums": masks.total([share, own_mask]).tolist(),
        }
        with open(os.environ["SITEFIT_TEST_ANSWERS"], "a") as file:
            print(json.dumps(record), file=file)
    return found


if __name__ == "__main__":
    Wire.round = _steering_round
    sums.together = _noting_together
    host.main()
