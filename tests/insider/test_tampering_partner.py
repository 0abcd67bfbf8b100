"""The pooled rules do not stop a partner that tampers, so the steward must be told the truth."""

from insider.tampering import tampered


def test_a_plan_that_is_large_for_the_site_gives_rows_away_and_the_steward_was_warned(warm_host):
    answers, is_warned, exact, _ = tampered(analyses=3, size=60, seed=3)
    assert answers >= 30 and is_warned and exact >= 30


def test_a_small_plan_that_is_said_to_be_too_few_sums_gives_none(warm_host):
    answers, is_warned, exact, near = tampered(analyses=1, size=300, seed=3)
    assert answers >= 10 and not is_warned and exact == 0 and near <= 15
