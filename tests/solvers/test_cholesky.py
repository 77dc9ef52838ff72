import numpy as np
import pytest

from vrjax.solvers.cholesky import BlockFactor

RNG = np.random.default_rng(0)
ROOT = RNG.normal(size=(200, 90))
MATRIX = ROOT.T @ ROOT


def assert_inverts(factor, matrix):
    block, vector = matrix[np.ix_(factor.order, factor.order)], RNG.normal(size=len(factor.order))
    block = block + factor.ridge * np.diag(np.diag(block))
    np.testing.assert_allclose(block @ factor.solve(vector), vector, atol=1e-10)


def test_follows_rows_that_come_and_go():
    factor, chosen = BlockFactor(0.01), np.arange(90) == 7
    for flips in ([], [7, 8], *(RNG.permutation(90)[:k] for k in (1, 5, 20, 70, 1, 3, 30, 2))):
        chosen[flips] ^= True
        assert factor.cover(MATRIX, chosen)
        assert sorted(factor.order) == np.flatnonzero(chosen).tolist()
        assert_inverts(factor, MATRIX)


def test_moves_to_another_matrix_only_with_all_its_rows():
    factor, evens = BlockFactor(0.0), np.arange(0, 90, 2)
    factor.cover(MATRIX, np.arange(90) % 6 == 0)
    factor.relabel(np.arange(90), evens)
    assert len(factor.order) == 15
    assert_inverts(factor, MATRIX[np.ix_(evens, evens)])
    factor.relabel(evens, evens[1:])
    assert len(factor.order) == 0


@pytest.mark.parametrize("size", [3, 50])
def test_says_when_there_is_no_factor_and_recovers(size):
    factor, matrix = BlockFactor(0.0), MATRIX.copy()
    matrix[1, 1] = -1
    assert not factor.cover(matrix, np.arange(90) < size)
    assert factor.cover(matrix, np.arange(90) % 2 == 0)
    assert_inverts(factor, matrix)
