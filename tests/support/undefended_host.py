"""A lab host whose sites lack the defence that SITEFIT_TEST_WITHOUT names, to show what it is for.

A rule needs no entry here, since stewards can waive it.
"""

import os
from contextlib import contextmanager

import pytest
from sitefit_methods.screening import steps, sums
from sitefit_worker.admission import difference

from sitefit._lab import host
from sitefit_policies.profile import Profile
from sitefit_protocol.sealed import seals
from sitefit_worker.requests import Requests
from sitefit_worker.state.rosters import Rosters

KNOWN_KEY = bytes(32)


def secret_keys():
    seals.token_bytes = lambda size: KNOWN_KEY


def judging_without_a_site():
    summed, comparison = sums.Summed, difference.Comparison
    sums.Summed = lambda own, total, rest: summed(own, total, total)
    difference.Comparison = lambda old, new, *how, **named: comparison(old, new, True)


def the_strictest_limits():
    Profile.among = lambda self, limits, waived: (self, set(waived))


def empty_as_small():
    smallest = steps._smallest
    steps._smallest = lambda cells, may_be_empty: smallest(cells, True)


def confirmed_rosters():
    Rosters.confirmed_for = lambda self, study: "anyone"


def no_downgrade():
    Requests._allow_open_rounds = lambda self, study: None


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
    globals()[os.environ["SITEFIT_TEST_WITHOUT"]]()
    host.main()
