"""A lab host whose sites lack the defence that SITEFIT_TEST_WITHOUT names, to show what it is for.

A rule needs no entry here, since stewards can waive it. Each function below takes one defence out,
through the `pytest.MonkeyPatch` that it is given. So a test can also call it for sites in memory.
"""

import os
from contextlib import contextmanager

import numpy as np
import pytest

from sitefit._lab import host
from sitefit_policies.facts import adding
from sitefit_policies.facts.follow_up_tables import FollowUpTables
from sitefit_policies.profile import Profile
from sitefit_policies.scope import Scope
from sitefit_protocol.sealed import seals
from sitefit_worker.requests import Requests
from sitefit_worker.state.rosters import Rosters

KNOWN_KEY = bytes(32)


def secret_keys(patch):
    patch.setattr(seals, "token_bytes", lambda size: KNOWN_KEY)


def judging_without_a_site(patch):
    """Wherever the rules ask for the other sites' sums, they are given those of all sites."""
    added = adding.Added
    patch.setattr(adding, "Added", lambda own, total, rest: added(own, total, total))


def the_strictest_limits(patch):
    patch.setattr(Profile, "among", lambda self, limits, waived: (self, set(waived)))


def empty_as_small(patch):
    """A follow-up passes if a cell has no patient, as a planned analysis does."""
    facts = FollowUpTables.facts

    def without_empty_cells(self, sums, view):
        return facts(self, {k: np.where(v > 0, v, v.max()) for k, v in sums.items()}, view)

    patch.setattr(Scope, "allows_empty_groups", True)
    patch.setattr(FollowUpTables, "facts", without_empty_cells)


def confirmed_rosters(patch):
    patch.setattr(Rosters, "confirmed_for", lambda self, study: "anyone")


def no_downgrade(patch):
    patch.setattr(Requests, "_allow_open_rounds", lambda self, study: None)


@contextmanager
def host_for(defence, *, is_in):
    """None for the usual host, if the defence is in."""
    from support.sites import custom_host

    if is_in:
        yield None
        return
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SITEFIT_TEST_WITHOUT", defence.__name__)
        with custom_host(__name__) as started:
            yield started


if __name__ == "__main__":
    globals()[os.environ["SITEFIT_TEST_WITHOUT"]](pytest.MonkeyPatch())
    host.main()
