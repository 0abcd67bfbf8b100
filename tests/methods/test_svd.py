import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import lapack

from sitefit_methods.interface import Query
from sitefit_protocol.errors import FitError
from support.fitting import findings, fit, method_of, site, split, study, table


def signal(rows, columns, seed=0):
    random = np.random.default_rng(seed)
    factors = random.normal(size=(rows, 5)) * [5, 4, 3, 2, 1.5]
    return factors @ random.normal(size=(5, columns)) + random.normal(size=(rows, columns)) + 3


def framed(matrix):
    return pd.DataFrame(matrix).add_prefix("x")


def spec_for(matrix, **options):
    return study("svd", f'~ numbered("x", 0, {matrix.shape[1] - 1})', **options)


def assert_decomposes(result, matrix):
    rank = len(result["d"])
    _, values, vectors = np.linalg.svd(matrix, full_matrices=False)
    vectors = vectors[:rank]
    vectors *= np.sign(vectors[np.arange(rank), np.abs(vectors).argmax(axis=1)])[:, None]
    assert_allclose(result["d"], values[:rank], 1e-10)
    assert_allclose(result["v"], vectors.T, atol=1e-8)
    assert_allclose(result["variance_explained"], values[:rank] ** 2 / (matrix**2).sum(), 1e-9)


@pytest.mark.parametrize("algorithm", ["products", "krylov"])
@pytest.mark.parametrize(("center", "scale"), [(False, False), (True, False), (True, True)])
@pytest.mark.parametrize("sites", [1, 3])
def test_any_split_gives_the_pooled_decomposition(algorithm, center, scale, sites):
    matrix = signal(300, 20)
    spec = spec_for(matrix, rank=3, center=center, scale=scale, algorithm=algorithm)
    result = fit(spec, split(framed(matrix), sites))
    prepared = (matrix - center * matrix.mean(axis=0)) / matrix.std(axis=0, ddof=1) ** scale
    assert_decomposes(result, prepared)
    method = method_of(spec)
    scores = method.predict(result.outcome.values, table(framed(matrix), method.predictors()), None)
    assert_allclose(scores["PC2"], prepared @ result.array("v")[:, 1], atol=1e-9)


def test_two_thousand_columns_fit_the_rules_and_the_budget():
    matrix = signal(240, 2000)
    result = fit(spec_for(matrix, rank=5, center=True), split(framed(matrix)))
    assert_decomposes(result, matrix - matrix.mean(axis=0))
    assert result.rounds <= 10


def test_a_further_round_wins_back_what_squaring_lost():
    matrix = signal(200, 4)
    matrix[:, 3] = matrix[:, 0] + 1e-4 * matrix[:, 3]
    result = fit(spec_for(matrix), split(framed(matrix)))
    assert_decomposes(result, matrix)
    assert result.rounds == 2


@pytest.mark.parametrize("factor", [1e9, 1e-9])
def test_small_values_survive_a_column_in_other_units(factor):
    matrix = signal(200, 4) * [1, 1, factor, 1]
    exact = lapack.dgejsv(matrix, joba=0)[0]
    assert_allclose(fit(spec_for(matrix), split(framed(matrix)))["d"], exact, 1e-10)


def test_repeated_and_empty_columns_give_zero_values():
    matrix = signal(200, 4) * [1, 1, 1, 0]
    matrix[:, 2] = matrix[:, 1]
    for algorithm in ("products", "krylov"):
        result = fit(spec_for(matrix, algorithm=algorithm), split(framed(matrix)))
        assert_allclose(result["d"], np.linalg.svd(matrix)[1], 1e-10, atol=1e-4)
    with pytest.raises(FitError, match="x3 is constant"):
        fit(spec_for(matrix, center=True, scale=True), split(framed(matrix)))


def test_unfinished_krylov_says_so():
    matrix = signal(200, 50)
    result = fit(spec_for(matrix, algorithm="krylov", max_iterations=1), [framed(matrix)])
    assert not result["converged"]
    assert "did not converge" in result.outcome.warnings[0]


def test_wide_data_cannot_isolate_a_row():
    matrix = signal(60, 300)
    method = method_of(spec_for(matrix))
    own = site(method, framed(matrix))
    assert not findings(own)
    aimed = np.linalg.pinv(matrix - matrix.mean(axis=0))[:, :1].T
    query = Query("multiply", {}, {"centre": np.zeros(300), "directions": aimed})
    assert own.half.answer(query).facts.top_weight > 0.9
    matrix[7, 11] = 1e4
    assert "x11" in findings(site(method, framed(matrix)))["leverage"]
