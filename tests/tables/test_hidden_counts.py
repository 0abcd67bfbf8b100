"""No hidden count follows from what a table shows, even to someone who knows how it was chosen.

For each hidden count, the test finds other patients who give the very same result, and have another
count there. So nothing in the result, and not the choice of what to hide, can tell the two apart.
"""

from itertools import permutations, product

import numpy as np
import pytest

from sitefit_methods.interface import Table
from sitefit_policies.rules.hiding import small_counts
from support import screening
from support.plans import plan, table

LETTERS = "abcd"
PLANS = {
    (levels, groups): plan(
        {"t": table("x", **({"by": "g"} if groups > 1 else {}))},
        variables={
            "x": {"levels": [*LETTERS[:levels]]},
            "g": {"levels": [*LETTERS[: max(groups, 2)]]},
        },
    )
    for levels, groups in product((2, 3, 4), (1, 2, 3))
}


def result(sites, policy):
    """Of counts by site, level and group. The last level is a missing value."""
    tables = []
    for counts in sites:
        level, group = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), counts.shape[1])
        columns = {"x": np.where(level == len(counts) - 1, np.nan, level), "g": group * 1.0}
        tables.append(Table(len(level), columns))
    study = PLANS[sites.shape[1] - 1, sites.shape[2]]
    # These rules would refuse some of the tables outright, and this test is of what is hidden.
    waived = ("rows", "columns", "difference")
    return screening.outcome(study, "t", tables, policy, waived).outcome


def entries(counts):
    """Every count that the table is about, for any stack of tables: in the order of `shown`."""
    if counts.shape[-1] > 1:
        counts = np.concatenate([counts.sum(axis=-1, keepdims=True), counts], axis=-1)
    counts = np.concatenate([counts, counts.sum(axis=-2, keepdims=True)], axis=-2)
    return counts.reshape(*counts.shape[:-2], -1)


def shown(outcome):
    columns = [
        [*each["variables"]["x"]["counts"], each["variables"]["x"]["missing"], each["n"]]
        for each in outcome.values["groups"]
    ]
    return np.array(columns, dtype=float).T.ravel()


def alternatives(counts, is_hidden):
    """Other tables to try: the nearest, those in another order, and then a random walk."""
    cells = np.eye(counts.size, dtype=int).reshape(-1, *counts.shape)
    once = np.array([one - other for one, other in product(cells, cells)])
    moves = np.unique((once[:, None] + once).reshape(-1, *counts.shape), axis=0)
    moves = moves[~entries(moves)[:, ~is_hidden].any(axis=1)]
    yield from counts + moves[np.argsort(np.abs(moves).sum(axis=(1, 2)), kind="stable")][:100]
    for order in permutations(range(len(counts) - 1)):
        yield counts[[*order, -1]]
    for order in permutations(range(counts.shape[1])):
        yield counts[:, [*order]]
    random = np.random.default_rng(0)
    for _ in range(20_000):
        moved = counts + moves[random.integers(len(moves))] * random.choice([1, 1, 2, 5])
        yield (counts := moved if (moved >= 0).all() else counts)


def pinned(sites, is_secret, policy):
    """Which entries are hidden; and the secret ones that no other rows of the last site change."""
    outcome = result(sites, policy)
    numbers = shown(outcome)
    is_hidden = np.isnan(numbers)
    assert (numbers == entries(sites.sum(axis=0)))[~is_hidden].all()
    left, tried = is_hidden & is_secret, set()
    for other in alternatives(sites[-1], is_hidden):
        if not left.any():
            break
        differs = entries(other) != entries(sites[-1])
        if (other >= 0).all() and differs[left].any() and other.tobytes() not in tried:
            tried.add(other.tobytes())
            left &= ~(differs & (result(np.array([*sites[:-1], other]), policy) == outcome))
    return is_hidden, left


def drawn(seed, sites, minimum):
    random = np.random.default_rng([seed, sites])
    shape = (sites, random.integers(2, 5) + 1, random.integers(1, 4))
    typical = random.choice([0.1, 0.5, 1.5, 6], shape[1])[:, None] * minimum
    typical = typical * random.choice([0.03, 0.5, 1, 1, 1], shape[2])
    typical[-1] *= random.choice([0, 0, 0.2, 1])
    counts = random.poisson(np.broadcast_to(typical, shape))
    counts[:, 0, 0] += minimum  # the rule `rows` refuses a table of hardly anyone
    return counts


def is_count(counts):
    """Which of the `entries` are of levels or groups. A count of missing values is no cell."""
    marks = np.ones((len(counts) + 1, counts.shape[1] + (counts.shape[1] > 1)), dtype=bool)
    marks[-2] = False
    return marks.ravel()


@pytest.mark.parametrize(("policy", "minimum"), [("standard", 3), ("strict", 10)])
@pytest.mark.parametrize("block", range(3))
def test_no_hidden_count_follows_from_the_result(policy, minimum, block):
    hidden = 0
    for seed in range(40 * block, 40 * block + 40):
        sites = drawn(seed, 1, minimum)
        is_hidden, left = pinned(sites, True, policy)
        is_small = small_counts.is_small(entries(sites[0]), minimum) & is_count(sites[0])
        assert is_hidden[is_small].all() and is_hidden.any() == is_small.any(), seed
        assert not left.any(), (seed, sites)
        hidden += is_hidden.sum()
    assert hidden > 100


@pytest.mark.parametrize("block", range(3))
def test_no_small_count_of_a_site_follows_for_whoever_holds_the_other(block):
    secrets = 0
    for seed in range(40 * block, 40 * block + 40):
        sites = drawn(seed, 2, 3)
        is_small = small_counts.is_small(entries(sites[1]), 3) & is_count(sites[1])
        is_hidden, left = pinned(sites, is_small, "standard")
        assert is_hidden[is_small].all() and not left.any(), (seed, sites)
        secrets += is_small.sum()
    assert secrets > 40


@pytest.mark.parametrize("counts", [[100, 1, 1, 1], [100, 0, 1, 1], [3, 3, 2, 100], [3, 2, 2, 50]])
def test_levels_that_are_nearly_tied_or_all_ones(counts):
    is_hidden, left = pinned(np.array([*counts, 0])[None, :, None], True, "standard")
    assert is_hidden.any() and not left.any()


@pytest.mark.parametrize(
    "counts",
    [
        [[30, 19, 0], [15, 16, 1], [20, 21, 1], [19, 18, 1], [0, 0, 0]],
        [[41, 24, 19], [1, 1, 1], [0, 0, 0]],
        [[18, 14], [21, 9], [4, 1], [2, 1], [1, 1]],
        [[5, 3, 2], [0, 0, 0], [19, 17, 11]],
    ],
    ids=["a column of ones", "a row of ones", "three levels", "few values, all of one level"],
)
def test_tables_whose_totals_leave_little_room(counts):
    is_hidden, left = pinned(np.array([counts]), True, "standard")
    assert is_hidden.any() and not left.any()


def test_groups_that_the_holder_of_one_site_could_bound():
    sites = np.array([[[4, 4, 6], [0, 1, 0], [0, 0, 0]], [[5, 1, 4], [0, 1, 0], [0, 0, 0]]])
    is_small = small_counts.is_small(entries(sites[1]), 3) & is_count(sites[1])
    assert is_small.any() and not pinned(sites, is_small, "standard")[1].any()


def test_the_search_would_notice_a_count_that_follows(monkeypatch):
    """With the small level hidden and no other, the total gives it."""

    def only_small(choices, total, rest, minimum):
        is_unsafe = [small_counts.is_small(total[~rows], minimum).any() for rows in choices]
        return np.array([is_unsafe, np.ones(len(choices))], dtype=float)

    monkeypatch.setattr(small_counts, "_doubts", only_small)
    assert pinned(np.array([[[40], [2], [30], [0]]]), True, "standard")[1].sum() == 1
