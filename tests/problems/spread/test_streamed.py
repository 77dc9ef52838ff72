"""A problem that is read in blocks is the same problem, and is never all in memory."""

import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import vrjax
from tests import support
from vrjax.data import sources
from vrjax.problems.spread.streamed import Streamed

X, y = support.data(203, 5)
BLOCK = 32
OPTIONS = {"loss": "logistic", "l1": 0.01, "l2": 0.05}


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(sources, "BLOCK_BYTES", BLOCK * X[0].nbytes)


class Rows:
    """A source that takes the given kinds of index, and records how many rows each read had."""

    def __init__(self, array, *kinds):
        self.array, self.kinds, self.reads = array, (int, *kinds), []

    def __len__(self):
        return self.array.shape[0]

    def __getitem__(self, index):
        if not isinstance(index, self.kinds):
            raise TypeError("unsupported index")
        assert not isinstance(index, np.ndarray) or (np.diff(index) > 0).all()
        self.reads.append(np.size(np.arange(len(self))[index]))
        return self.array[index]


def mapped(folder, array):
    np.save(folder / "rows.npy", array)
    return np.load(folder / "rows.npy", mmap_mode="r")


def test_only_what_is_not_in_memory_counts_as_a_source(tmp_path):
    on_disk = mapped(tmp_path, X)
    assert all(map(sources.is_source, [on_disk, on_disk[10:], Rows(X)]))
    copies = np.asarray(on_disk), on_disk.astype("float32"), on_disk[[1, 2]]
    others = X, X.tolist(), jax.device_put(X), scipy.sparse.csr_array(X), pandas.DataFrame(X), "X"
    assert not any(map(sources.is_source, [*copies, *others]))


@given(
    indices=st.lists(st.integers(0, 202), min_size=1, max_size=20),
    kinds=st.sets(st.sampled_from([slice, np.ndarray])),
    sparse=st.booleans(),
)
def test_any_source_gives_the_rows_asked_for(indices, kinds, sparse):
    reader = sources.Reader("X", Rows(scipy.sparse.csr_matrix(X) if sparse else X, *kinds))
    np.testing.assert_array_equal(reader.read(np.array(indices)), X[indices])


def test_the_next_block_is_read_before_it_is_asked_for():
    reached = threading.Event()

    class Watched(Rows):
        def __getitem__(self, index):
            if index == 9:
                reached.set()
            return super().__getitem__(index)

    source = Watched(X)
    reader = sources.Reader("X", source)
    reader.read_ahead(np.array([5]), np.array([9]))
    assert reached.wait(timeout=60)
    np.testing.assert_array_equal(reader.read_ahead(np.array([9]), None), X[[9]])
    source.reads.clear()
    list(reader.blocks())
    assert sum(source.reads) == len(X)


def example_loss(params, example):
    return (example["x"] @ params - example["y"]) ** 2


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "kind", ["weighted", pytest.param("multinomial", marks=pytest.mark.slow), "finite_sum"]
)
def test_values_gradients_and_gaps_are_those_of_the_problem_in_memory(kind, tmp_path):
    def build(X):
        if kind == "weighted":
            return vrjax.glm(X, y, sample_weight=np.arange(203) % 3, fit_intercept=True, **OPTIONS)
        if kind == "multinomial":
            return vrjax.glm(X, np.arange(203) % 3, "multinomial", l2=0.1)
        return vrjax.finite_sum(example_loss, {"x": X, "y": y}, np.zeros(5), smoothness=9.0)

    rng, streamed = np.random.default_rng(0), build(mapped(tmp_path, X))
    params = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape) / 4, streamed.params_shape())

    @jax.jit
    def facts(problem):
        found = problem.evaluate(params)
        many = problem.take(np.arange(200, 0, -2), np.linspace(0, 2, 100))
        gradients = many.gradient(params), many.gradient(params, np.array([3, 3, 99]))
        return found, problem.certify(found).gap, gradients, problem.example_smoothness()

    assert isinstance(streamed, Streamed)
    chex.assert_trees_all_close(facts(streamed), facts(build(X)), atol=1e-12)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "method, options",
    [
        ("svrg", {"batch_size": 3, "sampling": "importance"}),
        ("scsg", {}),
        pytest.param("k_svrg", {}, marks=pytest.mark.slow),
        pytest.param("dasvrda", {"batch_size": 40}, marks=pytest.mark.slow),
    ],
)
def test_a_run_reads_in_blocks_and_takes_the_steps_of_one_in_memory(method, options):
    source, limits = Rows(X, slice, np.ndarray), {"tol": 0, "max_passes": 5, "learning_rate": 0.2}
    streamed = vrjax.glm(source, y, **OPTIONS)
    source.reads.clear()
    ours = vrjax.solve(streamed, method, **limits, **options)
    theirs = vrjax.solve(vrjax.glm(X, y, **OPTIONS), method, **limits, **options)
    chex.assert_trees_all_close((ours.params, ours.gap), (theirs.params, theirs.gap), atol=1e-11)
    assert max(source.reads) <= BLOCK and np.mean(source.reads) > 8


@pytest.mark.slow
def test_auto_certifies_the_optimum_of_a_memory_mapped_array(tmp_path):
    rows, labels = support.data()
    problem = vrjax.glm(mapped(tmp_path, rows), labels, "logistic", l1=support.L1, l2=support.L2)
    result = vrjax.solve(problem, tol=1e-8)
    assert result.converged
    np.testing.assert_allclose(result.objective, support.logistic_optimum()[1], rtol=2e-8)


@pytest.mark.parametrize("dtype", ["float64", "uint8", ">f4"])
def test_other_dtypes_are_read_as_float32_without_x64(dtype, tmp_path, float32):
    rows = np.abs(10 * X).astype(dtype)
    problem = vrjax.glm(mapped(tmp_path, rows), y)
    value = problem.loss_value(np.ones(5, "float32"))
    assert value.dtype == jnp.float32
    np.testing.assert_allclose(value, np.mean((rows.sum(1, float) - y) ** 2) / 2, rtol=1e-5)


def test_shard_loads_a_memory_mapped_array_onto_the_devices(tmp_path):
    sharded = vrjax.shard(vrjax.glm(mapped(tmp_path, X), y))
    np.testing.assert_array_equal(np.asarray(sharded.rows.values)[:203], X)


def test_bad_sources_are_refused(tmp_path):
    spoilt = X.copy()
    spoilt[170, 2] = np.nan
    with pytest.raises(ValueError, match=r"NaN at index \[170, 2\]"):
        vrjax.glm(mapped(tmp_path, spoilt), y)
    with pytest.raises(ValueError, match="data must be finite"):
        vrjax.finite_sum(example_loss, {"x": Rows(spoilt), "y": y}, np.zeros(5))
    with pytest.raises(ValueError, match="lengths differ"):
        vrjax.finite_sum(example_loss, {"x": Rows(X), "y": y[1:]}, np.zeros(5))
    with pytest.raises(ValueError, match="y has length 202"):
        vrjax.glm(Rows(X), y[1:])
    with pytest.raises(ValueError, match="no rows"):
        vrjax.glm(Rows(X[:0]), y[:0])
    with pytest.raises(ValueError, match="must be a matrix"):
        vrjax.glm(Rows(y), y)
    with pytest.raises(ValueError, match="one shape"):
        vrjax.glm(Rows(np.array([[1.0], [1.0, 2.0]], object)), y[:2])
    with pytest.raises(ValueError, match="np.asarray"):
        vrjax.glm(Rows(X), y, "hinge")


@pytest.mark.parametrize("bound", [True, False], ids=["to its maker", "to its first reader"])
def test_a_source_that_serves_one_thread_is_solved(bound):
    X, y = support.data()
    threads = {threading.get_ident()} if bound else set()

    class Rows:
        def __len__(self):
            return len(X)

        def __getitem__(self, row):
            if threads - {threading.get_ident()}:
                raise RuntimeError("another thread")
            threads.add(threading.get_ident())
            return X[int(row)]

    problem = vrjax.glm(Rows(), y, "logistic", l1=support.L1, l2=support.L2)
    best, optimum = support.logistic_optimum()
    assert problem.objective(best) == pytest.approx(optimum, rel=1e-12)


class Computed:
    """A source that was written with one row at a time in mind."""

    def __init__(self, row):
        self.row = row

    def __len__(self):
        return len(X)

    def __getitem__(self, index):
        return self.row(index)


def into_one_buffer(index, buffer=np.empty(5)):  # noqa: B008
    buffer[:] = X[int(index)]
    return buffer


@pytest.mark.parametrize(
    "row, expected",
    [
        (lambda i: X[i] / np.linalg.norm(X[i]), X / np.linalg.norm(X, axis=1, keepdims=True)),
        (lambda i: X[i] - X[i].mean(), X - X.mean(axis=1, keepdims=True)),
        (lambda i: X[i][::-1], X[:, ::-1]),
        (into_one_buffer, X),
    ],
)
def test_a_block_holds_what_single_reads_give(row, expected):
    reader = sources.Reader("X", Computed(row))
    np.testing.assert_allclose(np.vstack([block for _, block in reader.blocks()]), expected)
    np.testing.assert_allclose(reader.read(np.array([7, 90, 3])), expected[[7, 90, 3]])


def test_whole_numbers_in_the_first_rows_do_not_cut_later_ones_short():
    def labels(whole):
        return Computed(lambda i: {"y": 3 if int(i) < whole else 2.5})

    assert sources.Reader("data", labels(1)).read(np.array([0, 50]))["y"].tolist() == [3, 2.5]
    with pytest.raises(ValueError, match=r"Row 100 of data holds 2\.5"):
        vrjax.finite_sum(lambda w, example: (w - example["y"]) ** 2, labels(100), 0.0)


def test_equal_views_of_a_file_share_programs(tmp_path):
    on_disk = mapped(tmp_path, X)
    whole, again, first, last = (
        sources.Reader("X", view) for view in (on_disk, on_disk[:], on_disk[:100], on_disk[103:])
    )
    assert whole == again and hash(whole) == hash(again) and first != last


@pytest.mark.parametrize("options", [{"method": "coordinate_descent"}, {"screening": True}])
def test_what_needs_the_whole_matrix_says_so(options, tmp_path):
    with pytest.raises(ValueError, match="in one device's memory"):
        vrjax.solve(vrjax.glm(mapped(tmp_path, X), y, **OPTIONS), **options)


def test_integers_on_disk_that_wrap_round_are_a_warning(tmp_path, float32):
    ids = mapped(tmp_path, 2**40 + np.arange(len(X)))
    with pytest.warns(UserWarning, match="wrap round"):
        problem = vrjax.finite_sum(lambda w, example: (w - example[1]) ** 2, (ids, y), 0.0)
    assert problem.num_examples == len(X)
