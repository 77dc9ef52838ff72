import argparse
import json
import pathlib
import sys

import numpy as np
import pytest
import scipy.special

import vrjax
from tests.support import L1, L2, D, data, logistic_optimum
from vrjax import cli
from vrjax.backend import elementary
from vrjax.cli import checking, fitting
from vrjax.solvers.grid import running

STRENGTHS = "--l1", L1, "--l2", L2
STORED = pathlib.Path(__file__).parent / "model-v1.npz"


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """Run a command in an empty folder, leaving the settings of this process alone."""
    monkeypatch.setattr(cli, "configure_jax", lambda: None)
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        try:
            code = cli.main([str(word) for word in words])
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        assert code == status, err
        if status:
            assert err.startswith("vrjax: ") and err.count("\n") == 1
        return json.loads(out, parse_constant=pytest.fail) if "--json" in words else out, err

    return run


def write(name, X=None, y=None, base=1, stride=1):
    X, y = (data()[0] if X is None else X), (data()[1] if y is None else y)
    entries = (
        " ".join(f"{stride * j + base}:{value!r}" for j, value in enumerate(row) if value)
        for row in X.tolist()
    )
    lines = (f"{label:g} {row}\n" for label, row in zip(y, entries, strict=True))
    pathlib.Path(name).write_text("".join(lines))
    return name


def test_fit_reports_a_certified_optimum(run):
    report, err = run("fit", write("a"), "--loss", "logistic", *STRENGTHS, "--json")
    coef, optimum = logistic_optimum()
    assert report["converged"] is True and report["passes"] > 0 and not err
    assert -1e-12 <= report["objective"] - optimum <= report["gap"] <= 1e-6 * optimum
    assert report["nonzeros"] == np.count_nonzero(coef)
    assert "status     converged" in run("fit", "a", *STRENGTHS)[0]


@pytest.mark.parametrize("base", [0, 1])
@pytest.mark.parametrize("labels", [(-1, 1), (0, 1), (1, 2)])
def test_a_model_remembers_its_labels_and_is_never_shifted(run, labels, base):
    X, y = data()
    y = np.where(y > 0, labels[1], labels[0])
    run("fit", write("train", X, y, base), *STRENGTHS, "--out", "model")
    narrow = (X * [0, 1, 1, 1, 1, 0])[:, :-1]
    margins = narrow @ logistic_optimum()[0][:-1]
    expected = np.where(margins > 0, labels[1], labels[0])
    out, err = run("predict", "model", write("test", narrow, y, base))
    assert out.split() == list(map(str, expected))
    assert f"accuracy {np.mean(expected == y):.6g}" in err
    assert sorted(path.name for path in pathlib.Path().iterdir()) == ["model", "test", "train"]


def test_empty_columns_are_left_out_of_the_fit_but_not_of_the_model(run):
    run("fit", write("wide", stride=1000), *STRENGTHS, "--out", "model.npz")
    coef = np.load("model.npz")["coef"]
    np.testing.assert_allclose(coef[::1000], logistic_optimum()[0], atol=5e-3)
    assert coef.shape == (1000 * (D - 1) + 1,) and np.count_nonzero(coef) <= D


@pytest.mark.slow
def test_predict_says_what_the_model_never_saw(run):
    run("fit", write("train"), *STRENGTHS, "--out", "model")
    pathlib.Path("test").write_text("7 1:1\n7 1:1 99:1000\n")
    report, err = run("predict", "model", "test", "--json")
    assert report == {"predictions": [np.sign(logistic_optimum()[0][0])] * 2}
    assert "ends at index 6" in err and "no label 7" in err
    assert "an index is 0" in run("predict", "model", write("zero", base=0), status=1)[1]
    run("fit", "train", *STRENGTHS, "--zero-based", "--out", "model")
    assert np.load("model")["index_base"] == 0 and np.load("model")["coef"][0] == 0


@pytest.mark.slow
def test_a_regression_with_an_intercept_matches_the_normal_equations(run):
    X = data()[0]
    y = np.round(X @ np.arange(D) + 5, 2)
    options = "--loss squared --l2 0.1 --intercept --tol 1e-12 --method fista --out model"
    run("fit", write("a", X, y), *options.split())
    centred = X - X.mean(axis=0)
    coef = np.linalg.solve(centred.T @ centred / len(y) + 0.1 * np.eye(D), centred.T @ y / len(y))
    report, _ = run("predict", "model", "a", "--json")
    np.testing.assert_allclose(report["predictions"], centred @ coef + y.mean(), atol=1e-4)
    errors = centred @ coef + y.mean() - y
    assert report["mean_squared_error"] == pytest.approx(np.mean(errors**2), rel=1e-3)


@pytest.mark.slow
def test_several_classes_keep_their_labels(run):
    X = data()[0]
    y = np.array([3, 10, -4])[X[:, :3].argmax(axis=1)]
    options = "--loss multinomial --l2 0.01 --intercept --method fista --out model"
    run("fit", write("a", X, y), *options.split())
    with np.load("model") as model:
        margins = X @ model["coef"] + model["intercept"]
        slopes = scipy.special.softmax(margins, axis=1) - (y[:, None] == [-4, 3, 10])
        np.testing.assert_allclose(X.T @ slopes / len(y), -0.01 * model["coef"], atol=1e-3)
    predictions = run("predict", "model", "a", "--json")[0]["predictions"]
    assert predictions == np.array([-4, 3, 10])[margins.argmax(axis=1)].tolist()


def test_a_model_of_format_version_1_still_opens(run):
    """The stored file has coef (2, -1, 0.5), intercept -0.25, labels 1 and 2, and base 0."""
    pathlib.Path("test").write_text("2 0:1\n1 1:1\n2 2:1\n2 2:0.4\n")
    report, _ = run("predict", STORED, "test", "--json")
    assert report == {"predictions": [2, 1, 2, 1], "accuracy": 0.75}


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"format_version": 2}, "format version 2.*Upgrade"),
        ({"format_version": None}, "not a vrjax model"),
        ({"coef": None}, "no 'coef'"),
        ({"coef": np.array([1, np.nan])}, "damaged"),
        ({"coef": np.ones((3, 2))}, "damaged"),
        ({"coef": np.array([{}], object)}, "damaged.*pickle"),
        ({"classes": np.arange(3)}, "damaged"),
        ({"index_base": 2}, "damaged"),
        ({"loss": "novel"}, "'novel' is unknown"),
    ],
)
def test_a_bad_model_is_refused(run, change, cause):
    with np.load(STORED) as stored:
        np.savez("bad", **{k: v for k, v in (dict(stored) | change).items() if v is not None})
    err = run("predict", "bad.npz", write("a"), status=1)[1]
    assert "bad.npz" in err and all(part in err for part in cause.split(".*"))


def test_a_truncated_model_is_refused(run):
    pathlib.Path("cut").write_bytes(STORED.read_bytes()[:-30])
    assert "cut: the model is truncated" in run("predict", "cut", write("a"), status=1)[1]


@pytest.mark.parametrize(
    "failure, status", [(OSError(28, "No space"), 1), (KeyboardInterrupt, 130)]
)
def test_a_failed_write_leaves_the_old_model(run, monkeypatch, failure, status):
    def fail(file, **arrays):
        file.write(b"PK")
        raise failure

    pathlib.Path("model").write_text("old")
    monkeypatch.setattr(np, "savez_compressed", fail)
    run("fit", write("a"), *STRENGTHS, "--out", "model", status=status)
    assert pathlib.Path("model").read_text() == "old" and len(list(pathlib.Path().iterdir())) == 2


@pytest.mark.slow
def test_a_spent_budget_is_a_warning_and_a_missing_gap_is_null(run):
    report, err = run("fit", write("a"), "--method", "svrg", "--max-passes", 2, "--json")
    assert report["converged"] is False and report["gap"] is None and report["passes"] == 2
    assert "--max-passes" in err and err.count("\n") == 1


@pytest.mark.slow
def test_divergence_is_an_error_and_saves_nothing(run):
    options = "--method svrg --learning-rate 1e12 --out model --json"
    report, err = run("fit", write("a"), *options.split(), status=1)
    assert report["status"] == "diverged" and "--learning-rate" in err
    assert not pathlib.Path("model").exists()


@pytest.mark.parametrize(
    "words, status, cause",
    [
        ("", 2, "COMMAND"),
        ("fitt a", 2, "Did you mean 'fit'"),
        ("fit", 2, "FILE"),
        ("fit a --los logistic", 2, "Did you mean '--loss'"),
        ("fit a --loss logstic", 2, "Did you mean 'logistic'"),
        ("fit a --method sagga", 2, "Did you mean 'saga'"),
        ("compare a --methods svrg,sagga", 2, "Did you mean 'saga'"),
        ("fit a --l1 -1e-4", 2, "--l1: needs a finite number that is not negative"),
        ("fit a --l2 nan", 2, "--l2"),
        ("fit a --batch-size 1.5", 2, "whole number above zero"),
        ("sweep a --learning-rate 1,0", 2, "above zero"),
        ("fit absent", 1, "absent: No such file"),
        ("fit .", 1, "Is a directory"),
        ("fit table.csv", 1, "table.csv, line 1: this looks like CSV"),
        ("fit one", 1, "one: y has only one class"),
        ("fit three", 1, "multinomial"),
        ("fit bare", 1, "no row has a nonzero"),
        ("fit a --loss hinge --method svrg", 1, "does not suit"),
        ("fit a --method fista --batch-size 2", 1, "no option 'batch_size'"),
        ("fit a --learning-rate 0.1", 1, "Leave out --learning-rate, or name another method"),
        ("fit a --out nowhere/model", 1, "no folder"),
        ("fit a --out ./a", 1, "is the data file"),
        ("fit a --out .", 1, "name a file"),
        ("predict a a", 1, "a: not a vrjax model"),
        ("compare a --plot picture.txt", 1, ".png"),
    ],
)
def test_an_error_is_one_line_with_its_cause(run, words, status, cause):
    write("a"), write("one", y=np.ones(48)), write("three", y=np.arange(48) % 3)
    pathlib.Path("table.csv").write_text("y,a\n1,2\n")
    pathlib.Path("bare").write_text("1\n-1\n")
    out, err = run(*words.split(), status=status)
    assert cause in err and not out


def test_ctrl_c_is_one_line(run, monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(fitting, "solve", interrupt)
    assert run("fit", write("a"), status=130)[1] == "vrjax: interrupted.\n"


def test_methods_lists_the_registry(run):
    names = [line.split()[0] for line in run("methods")[0].splitlines()[1:]]
    assert names == [row["name"] for row in run("methods", "--json")[0]] == list(vrjax.methods())


@pytest.mark.slow
def test_compare_prints_a_table_and_draws(run):
    out, _ = run("compare", write("a"), *STRENGTHS, "--methods", "svrg,auto", "--plot")
    header, *rows = (line.split() for line in out.splitlines())
    assert header == ["method", "status", "passes", "seconds", "objective", "gap"]
    assert [row[1] for row in rows] == ["converged"] * 2 and rows[0][0] == "svrg"
    assert [float(row[4]) for row in rows] == pytest.approx([logistic_optimum()[1]] * 2, rel=1e-6)
    assert pathlib.Path("compare.png").read_bytes().startswith(b"\x89PNG")


def test_plot_without_matplotlib_is_refused_before_any_run(run, monkeypatch):
    for name in [name for name in sys.modules if name.startswith("vrjax.plot")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    out, err = run("compare", write("a"), "--plot", status=1)
    assert "matplotlib" in err and not out


@pytest.mark.slow
def test_sweep_finds_steps_that_converge_and_steps_that_do_not(run):
    rows, _ = run("sweep", write("a"), *STRENGTHS, "--plot", "steps.svg", "--json")
    steps = [row["learning_rate"] for row in rows]
    assert len(steps) == 8 and steps == sorted(steps)
    assert any(row["converged"] for row in rows) and not rows[-1]["converged"]
    assert "<svg" in pathlib.Path("steps.svg").read_text()


@pytest.mark.slow
def test_sweep_runs_a_grid_of_strengths_and_seeds(run):
    rows, _ = run("sweep", write("a"), "--l1", "0.01,0.05", "--l2", L2, "--seeds", 2, "--json")
    assert [(row["l1"], row["seed"]) for row in rows] == [
        (0.01, 0),
        (0.01, 1),
        (0.05, 0),
        (0.05, 1),
    ]
    for row in rows:
        assert row["objective"] == pytest.approx(logistic_optimum(row["l1"])[1], rel=1e-6)


@pytest.mark.slow
def test_demo_needs_no_extras_and_its_methods_agree(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    rows, _ = run("demo", "--json")
    certified = [row for row in rows if row["converged"]]
    assert {row["method"] for row in certified} >= {"fista", "svrg", "saga", "dasvrda"}
    best = min(row["objective"] for row in rows)
    assert all(row["objective"] - best <= row["gap"] and row["seconds"] > 0 for row in rows)


def test_check_reports_each_finding_and_fails_on_an_inaccurate_device(run, monkeypatch):
    report, _ = run("check", "--only", "arithmetic", "--json")
    assert [row["verdict"] for row in report["checks"]] == ["ok"] * 5
    assert "cpu" in report["setting"]["devices"]
    monkeypatch.setattr(elementary, "log", lambda x: np.log(x) * np.float32(1 + 4e-4))
    with pytest.raises(ValueError, match="1 of 2 checks failed, the first being arithmetic: log"):
        checking.check(argparse.Namespace(rows=64, only="arithmetic: log", json=True))


@pytest.mark.slow
def test_every_check_passes_on_a_cpu(run):
    checks = run("check", "--rows", 512, "--json")[0]["checks"]
    assert len(checks) > 20 and {row["verdict"] for row in checks} == {"ok"}


@pytest.mark.parametrize("loss", ["gamma", "logistic"])
def test_predictions_are_on_the_scale_of_the_labels(run, loss):
    X = data()[0]
    margins = X @ np.linspace(-0.5, 0.5, D)
    y = np.exp(margins) if loss == "gamma" else scipy.special.expit(margins)
    run("fit", write("a", X, y), "--loss", loss, "--l2", 1e-9, "--tol", 1e-3, "--out", "model")
    report, _ = run("predict", "model", "a", "--json")
    np.testing.assert_allclose(report["predictions"], y, rtol=0.05)


@pytest.mark.slow
def test_separable_classes_are_a_warning(run):
    X = data()[0] + 0.1  # a row of zeros would be on neither side
    report, err = run("fit", write("a", X, np.sign(X[:, 0])), "--json")
    assert report["status"] == "separable" and "Give --l2" in err


@pytest.mark.slow
def test_ctrl_c_in_a_comparison_prints_what_is_done_and_draws_nothing(run, monkeypatch):
    enter, seen = running.Ledger.enter, []

    def interrupted(ledger, *arguments):
        seen.append(ledger)
        if ledger is not seen[0]:
            raise KeyboardInterrupt
        enter(ledger, *arguments)

    monkeypatch.setattr(running.Ledger, "enter", interrupted)
    words = "compare", write("a"), *STRENGTHS, "--methods", "svrg,saga", "--plot", "--json"
    rows, err = run(*words, status=130)
    assert rows[1]["status"] == "unfinished" and "interrupted" in err
    assert not pathlib.Path("compare.png").exists()
