import tracemalloc
import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental import sparse as jax_sparse

import vrjax
from tests.problems.reference import examples
from tests.support import L1, L2, N, data, logistic_gradient, logistic_problem
from vrjax.backend.releases import enable_x64
from vrjax.data.inputs import as_numbers

X, Y = data()
W = np.linspace(-1, 1, 6)


@jax.jit
def summary(problem, params):
    evaluation = problem.evaluate(params)
    return evaluation.objective, evaluation.gradient, problem.certify(evaluation).gap


def assert_same(problem, other, params):
    ours, theirs = jax.device_get([summary(p, params) for p in (problem, other)])
    chex.assert_trees_all_close(ours, theirs, rtol=1e-9, atol=1e-13)


def test_objective_and_gradients_follow_the_contract():
    objective, gradient, _ = summary(logistic_problem(), W)
    expected = np.logaddexp(0, -Y * (X @ W)).mean() + L1 * np.abs(W).sum() + L2 / 2 * W @ W
    assert objective == pytest.approx(expected, rel=1e-13)
    np.testing.assert_allclose(gradient, logistic_gradient(W))
    rows = np.array([5, 0, 5])
    batch = jax.jit(lambda problem: problem.gradient(W, rows))(logistic_problem())
    np.testing.assert_allclose(batch, logistic_gradient(W, rows))


@pytest.mark.parametrize(
    "form",
    [
        jnp.asarray,
        np.asfortranarray,
        np.ndarray.tolist,
        pd.DataFrame,
        lambda X: pd.DataFrame(X).convert_dtypes(),
        lambda X: scipy.sparse.csr_matrix(X).todense(),
        scipy.sparse.csr_matrix,
        scipy.sparse.csc_array,
        scipy.sparse.coo_matrix,
        scipy.sparse.lil_array,
        scipy.sparse.dok_matrix,
        scipy.sparse.bsr_array,
        lambda X: jax_sparse.BCOO.from_scipy_sparse(scipy.sparse.coo_array(X)),
        lambda X: jax_sparse.BCSR.from_scipy_sparse(scipy.sparse.csr_matrix(X)),
    ],
)
def test_every_form_of_matrix_gives_the_same_problem(form):
    assert_same(vrjax.glm(form(X), Y, "logistic", l1=L1, l2=L2), logistic_problem(), W)


@pytest.mark.parametrize("pair", [(0, 1), (1, 2), (False, True), (-7.5, -2.0), ("no", "yes")])
def test_the_larger_of_any_two_labels_is_positive(pair):
    labels = np.where(Y > 0, pair[1], pair[0])
    for y in (labels, labels.tolist(), pd.Series(labels), pd.Series(labels, dtype="category")):
        np.testing.assert_array_equal(vrjax.glm(X, y, "logistic").y, Y)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("loss", ["logistic", "multinomial", "poisson"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_integer_weights_equal_repeated_and_dropped_rows(loss, form):
    X, y, weights = examples(loss)
    rows = np.repeat(np.arange(len(y)), weights.astype(int))
    options = {"l1": 0.01, "l2": 0.1, "fit_intercept": True}
    weighted = vrjax.glm(form(X), y, loss, sample_weight=7 * weights, **options)
    params = jax.tree.map(
        lambda leaf: np.random.default_rng(0).normal(size=leaf.shape), weighted.params_shape()
    )
    assert_same(weighted, vrjax.glm(X[rows], y[rows], loss, **options), params)


def test_a_row_of_weight_zero_is_gone_whatever_it_holds():
    wild, labels, weights = X.copy(), Y.copy(), np.ones(N)
    wild[0], labels[0], weights[0] = 1e12, 5, 0
    ours = summary(vrjax.glm(wild, labels, "logistic", l2=L2, sample_weight=weights), W)
    theirs = summary(vrjax.glm(X[1:], Y[1:], "logistic", l2=L2), W)
    chex.assert_trees_all_close(ours[:2], theirs[:2], rtol=1e-12)


def test_params_have_the_shapes_of_the_contract():
    assert logistic_problem().params_shape().shape == (6,)
    model = vrjax.glm(X, np.arange(N) % 4 * 10, "multinomial", fit_intercept=True).params_shape()
    assert model._fields == ("coef", "intercept")
    assert (model.coef.shape, model.intercept.shape) == ((6, 4), (4,))


def test_dtype_follows_the_data_and_jax():
    assert vrjax.glm(X.astype(np.float32), Y).dtype == np.float32
    assert vrjax.glm(X > 0, Y).dtype == vrjax.glm(X.astype(int), Y).dtype == np.float64
    with enable_x64(False):
        assert {leaf.dtype.name for leaf in jax.tree.leaves(vrjax.glm(X, Y))} == {"float32"}


def test_smoothness_constants_match_the_hessian_bound():
    weights = np.arange(N) % 3
    problem = vrjax.glm(X, Y, "logistic", fit_intercept=True, sample_weight=weights)
    each, whole, one, eight = jax.jit(
        lambda p: (p.example_smoothness(), p.smoothness(), *map(p.batch_smoothness, (1, 8)))
    )(problem)
    full = np.column_stack([X, np.ones(N)])
    np.testing.assert_allclose(each, weights * np.sum(full**2, axis=1) / 4)
    assert whole == pytest.approx(np.linalg.eigvalsh(full.T * weights @ full / N / 4)[-1], rel=0.02)
    assert one == np.max(each) and eight == pytest.approx(one / 8 + 7 / 8 * whole)


def test_the_problem_keeps_its_own_copy_and_leaves_the_callers_alone():
    mine = X.copy()
    problem = vrjax.glm(mine, Y, "logistic", l1=L1, l2=L2)
    mine[:] = 0
    assert_same(problem, logistic_problem(), W)
    repeated = scipy.sparse.csr_array(([1.0, 2.0, 4.0], [1, 0, 1], [0, 3]), shape=(1, 2))
    assert jax.jit(lambda p: p.margins(W[:2]))(vrjax.glm(repeated, [0.0])) == pytest.approx(-5)
    assert repeated.indices.tolist() == [1, 0, 1]


def test_glm_is_built_under_jit_and_vmap():
    def objective(X, y, weights, l1):
        return vrjax.glm(X, y, "logistic", l1=l1, l2=L2, sample_weight=weights).objective(W)

    found = jax.jit(jax.vmap(objective, (None, None, None, 0)))(X, Y > 0, 3 + 0 * Y, W[3:])
    np.testing.assert_allclose(found, [summary(logistic_problem(l1), W)[0] for l1 in W[3:]])


@pytest.mark.parametrize(
    "options", [{"loss": "logistic"}, {"loss": "multinomial", "num_classes": 2}]
)
def test_a_traced_label_of_a_third_class_gives_nan(options):
    def objective(y):
        problem = vrjax.glm(X, y, **options)
        return problem.objective(problem.initial_params())

    assert np.isnan(jax.jit(objective)(np.arange(N) % 3))


def spoiled(array, value):
    array = array.astype(float)
    array[(3, 2)[: array.ndim]] = value
    return array


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"X": spoiled(X, np.nan)}, r"X .*NaN at index \[3, 2\]"),
        ({"X": spoiled(X, -np.inf)}, "X .*inf"),
        ({"X": scipy.sparse.csc_array(spoiled(X, np.nan))}, r"X .*NaN at index \[3, 2\]"),
        ({"X": pd.DataFrame(spoiled(X, np.nan)).convert_dtypes()}, "X must"),
        ({"X": X * 1e200}, "overflow"),
        ({"X": X[:0], "y": Y[:0]}, "X has no rows"),
        ({"X": scipy.sparse.csr_array((0, 3)), "y": Y[:0]}, "X has no rows"),
        ({"X": X[:, :0]}, "X has no columns"),
        ({"X": X[:, 0]}, "X must be a matrix"),
        ({"X": X + 1j}, "X must hold real numbers"),
        ({"X": pd.DataFrame({"name": ["a"] * N})}, "X must be an array of numbers"),
        ({"X": [[1, 2], [3]]}, "X must be an array of numbers"),
        ({"y": spoiled(Y, np.nan)}, "y .*NaN"),
        ({"y": spoiled(Y, np.inf), "loss": "squared"}, "y .*inf"),
        ({"y": [None, "a"] * (N // 2)}, "y holds missing labels"),
        ({"y": Y[1:]}, "y has length 47.* 48 rows"),
        ({"y": Y[:, None]}, "y must be a vector"),
        ({"y": Y * 0}, "only one class"),
        ({"y": Y * 0, "loss": "multinomial"}, "only one class"),
        ({"sample_weight": Y > 0}, "only one class"),
        ({"y": np.arange(N) % 3}, "3 classes.*multinomial"),
        ({"y": X[:, 0] + np.arange(N), "loss": "multinomial"}, "real values"),
        ({"y": ["a", "b"] * (N // 2), "loss": "squared"}, "y must hold real numbers"),
        ({"loss": "poisson"}, "y must not be negative"),
        ({"loss": "logistc"}, "Did you mean 'logistic'"),
        ({"sample_weight": Y}, "sample_weight must not be negative"),
        ({"sample_weight": spoiled(Y**2, np.nan)}, "sample_weight must be finite"),
        ({"sample_weight": 0 * Y}, "zero for every row"),
        ({"sample_weight": np.ones(3)}, "sample_weight has length 3"),
        ({"l1": -1e-3}, "l1 must not be negative"),
        ({"l2": -1}, "l2 must not be negative"),
        ({"l2": np.inf}, "l2 must be finite"),
        ({"l2": "0.1"}, "l2 must be a real number"),
        ({"l2": [0.1, 1]}, "l2 must be one number.*sweep"),
        ({"l1": [1, 2]}, r"l1 has shape \(2,\)"),
        ({"l1": np.ones(6), "penalty": vrjax.penalties.l1([1, 2])}, r"l1 has shape \(2,\)"),
        ({"penalty": vrjax.penalties.group_lasso(1, [0, 1])}, "groups has shape"),
        ({"penalty": "l1"}, "penalty must come from vrjax.penalties"),
        ({"fit_intercept": "yes"}, "fit_intercept"),
    ],
)
def test_bad_input_is_refused_with_its_cause(change, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        vrjax.glm(**{"X": X, "y": Y, "loss": "logistic"} | change)


def test_a_plain_pair_of_coefficients_and_intercept_has_the_named_ones_objective():
    problem = vrjax.glm(np.eye(2), np.array([3.0, 5.0]), l2=1.0, fit_intercept=True)
    assert problem.objective((np.array([0.0, 2.0]), 3.0)) == 2


def test_a_frame_with_a_boolean_column_is_read_with_no_object_for_each_entry():
    frame = pd.DataFrame(np.full((5000, 10), 0.5)).assign(flag=True)
    tracemalloc.start()
    numbers = as_numbers("X", frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert numbers.sum() == 5000 * 6 and peak < 2 * numbers.nbytes


@pytest.mark.parametrize("name", ["X", "y", "sample_weight"])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_masked_entries_are_refused_and_an_empty_mask_is_not(name, loss):
    given = {"X": X, "y": Y, "sample_weight": np.ones(N)}
    given[name] = np.ma.masked_array(given[name])
    assert vrjax.glm(loss=loss, **given).num_examples == N
    given[name][3] = np.ma.masked
    with pytest.raises(ValueError, match=f"{name} has masked entries"):
        vrjax.glm(loss=loss, **given)


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_dates_that_float32_blurs_are_a_warning(layout, float32):
    days = 20240101 + np.arange(N) % 28
    with pytest.warns(UserWarning, match="near 20240101 in column 6 of X"):
        vrjax.glm(layout(np.column_stack([X, days])), Y)
    with pytest.warns(UserWarning, match="near 20240101 in y"):
        vrjax.glm(X, days)
    with warnings.catch_warnings(action="error"):
        fine = [
            np.full(N, 20240101),
            X[:, 0] + 1 - X[:, 0],
            days - 20240000,
            X[:, 0] + 1e5,
            1.7e9 + 1e5 * np.arange(N),
        ]
        vrjax.glm(layout(np.column_stack(fine)), days, offset=np.full(N, 20240101))


def test_weights_whose_sum_would_overflow_are_only_weights():
    np.testing.assert_allclose(vrjax.glm(X, Y, sample_weight=np.full(N, 1e308)).weights, 1)


@pytest.mark.parametrize("dtype", [object, jnp.bfloat16])
def test_real_labels_are_known_for_such_in_any_dtype(dtype):
    shares = np.linspace(0.1, 0.9, N).astype(dtype)
    np.testing.assert_allclose(vrjax.glm(X, shares, "logistic").y, shares.astype(float))
    with pytest.raises(ValueError, match="looks like real values"):
        vrjax.glm(X, shares, "multinomial")


def test_a_conjugate_that_would_prove_a_wrong_point_is_refused():
    def loss(constant):
        return vrjax.losses.custom(
            lambda y, z: z * z / 2 - y * z, conjugate=lambda y, u: u * y + u**2 / 2 + constant(y)
        )

    assert vrjax.glm(X, Y, loss(lambda y: y**2 / 2), l2=0.1).loss.mismatch is not None
    with pytest.raises(ValueError, match="conjugate does not go with the loss"):
        vrjax.glm(X, Y, loss(lambda y: 0), l2=0.1)


def test_a_feature_cannot_be_left_out_of_a_box_without_zero():
    l1 = [0, 0, np.inf, 0, 0, 0]
    vrjax.glm(X, Y, l1=l1, penalty=vrjax.penalties.box([1, 1, 0, 1, 1, 1], 5))
    with pytest.raises(ValueError, match="its bounds leave out"):
        vrjax.glm(X, Y, l1=l1, penalty=vrjax.penalties.box(0.01, 5))


def test_two_classes_are_held_as_signs_even_if_they_were_traced_floats():
    plain = vrjax.glm(X, Y > 0, "logistic", l2=0.1)
    traced = jax.jit(lambda y: vrjax.glm(X, y, "logistic", l2=0.1))(1.0 * (Y > 0))
    np.testing.assert_array_equal(traced.y, Y)
    np.testing.assert_allclose(traced.objective(W), plain.objective(W))
    np.testing.assert_allclose(traced.gap(W), plain.gap(W))
