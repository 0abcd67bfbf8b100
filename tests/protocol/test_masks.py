from fractions import Fraction

import numpy as np
import pytest

from sitefit_protocol import fixedpoint
from sitefit_protocol.errors import ProtocolError
from sitefit_protocol.masks import Masks, total


def agreed(count):
    sites = [Masks(position) for position in range(count)]
    for site in sites:
        site.agree([other.mask_key for other in sites])
    return sites


def test_every_double_in_range_comes_back_bit_for_bit():
    random = np.random.default_rng(1)
    values = random.normal(size=5000) * 10.0 ** random.uniform(-38, 52, 5000)
    values[:3] = 0.0, 1.0, -1.0
    assert np.array_equal(total([fixedpoint.to_bytes(fixedpoint.encode(values))]), values)


@pytest.mark.parametrize("count", [1, 2, 3, 20])
@pytest.mark.parametrize("unit", [1e-36, 1e-18, 1.0, 1e18, 1e42])
def test_masked_shares_sum_to_the_exact_total(count, unit):
    shares = np.random.default_rng(count).normal(size=(count, 30)) * unit
    masked = [
        site.hide(share, b"t" * 32) for site, share in zip(agreed(count), shares, strict=True)
    ]
    exact = np.array([float(sum(map(Fraction, column))) for column in shares.T])
    assert np.all(np.abs(total(masked) - exact) <= np.spacing(np.abs(exact)))
    assert np.array_equal(total(masked), total(masked[::-1]))


def test_cancellation_loses_nothing():
    shares = np.array([[1e30], [1e-20], [-1e30]])
    masked = [site.hide(share, b"t" * 32) for site, share in zip(agreed(3), shares, strict=True)]
    assert total(masked)[0] == 1e-20


def test_any_sum_short_of_all_sites_is_noise():
    masked = [site.hide(np.zeros(500), b"t" * 32) for site in agreed(3)]
    for some in (masked[:1], masked[:2], masked[1:]):
        raw = fixedpoint.to_bytes(sum(map(fixedpoint.from_bytes, some)))
        assert np.unpackbits(np.frombuffer(raw, np.uint8)).mean() == pytest.approx(0.5, abs=0.01)


def test_masks_from_different_histories_do_not_cancel():
    one, other = agreed(2)
    masked = [one.hide(np.ones(4), b"a" * 32), other.hide(np.ones(4), b"b" * 32)]
    assert np.all(np.abs(total(masked)) > 1e30)


def test_a_mask_is_never_used_twice():
    site = agreed(2)[0]
    site.hide(np.ones(2), b"t" * 32)
    with pytest.raises(ProtocolError, match="fresh mask"):
        site.hide(np.zeros(2), b"t" * 32)


def test_nothing_is_masked_before_the_keys_are_agreed():
    with pytest.raises(ProtocolError, match="fresh mask"):
        Masks(0).hide(np.ones(2), b"t" * 32)


def test_a_key_that_would_fix_the_mask_is_refused():
    site = Masks(0)
    with pytest.raises(ProtocolError, match="weak key"):
        site.agree([site.mask_key, bytes(32)])


@pytest.mark.parametrize("value", [fixedpoint.LARGEST, -1e60, np.inf, np.nan])
def test_overflow_is_an_error(value):
    with pytest.raises(ProtocolError, match="too large"):
        fixedpoint.encode(np.array([1.0, value]))


def test_the_most_sites_cannot_overflow_together():
    largest = np.nextafter(fixedpoint.LARGEST, 0) * np.array([1, -1])
    assert np.array_equal(
        total([fixedpoint.to_bytes(fixedpoint.encode(largest))] * 256), largest * 256
    )
