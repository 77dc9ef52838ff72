import numpy as np

import vrjax
from tests.support import Case, data


def _system():
    """Twelve equations in twenty unknowns."""
    return data(12, 20)


def _equalities():
    X, y = _system()
    return vrjax.interpolation(X, y, y)


def _least_norm():
    X, y = _system()
    return np.sum((np.linalg.pinv(X) @ y) ** 2) / 2


def _orthonormal_margins():
    """On orthonormal rows one mistake for each row gives the widest margin."""
    return vrjax.perceptron(np.eye(12, 20), _system()[1])


_EQUALITIES = Case(problem=_equalities, optimum=_least_norm)

CASES = {
    "dual_coordinate_ascent": _EQUALITIES,
    "accelerated_dual_coordinate_ascent": _EQUALITIES,
    "mirror_descent": _EQUALITIES,
    "classical_perceptron": Case(problem=_orthonormal_margins, optimum=lambda: 6.0),
}
