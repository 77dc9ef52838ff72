"""Write the pickles that a release must leave readable: `python make_pickles.py RELEASE.zip`.

Run it with that release of vrjax on the path. An archive is frozen once it is written. Beside the
pickles it holds `expected.json`, which is what `describe` made of each object before pickling.
"""

import dataclasses
import json
import pickle
import sys
import zipfile

import jax
import jax.numpy as jnp
import numpy as np

import vrjax

X = (np.arange(60).reshape(20, 3) ** 2 % 11 - 4) / 4
y = X @ [1.0, 0.0, -2.0] + np.arange(20) % 4 / 4
POINT = np.array([0.75, -0.125, -2.0])


def samples():
    """Everything that a user may have pickled, by name."""
    lasso, penalties, estimators = vrjax.glm(X, y, l1=0.1), vrjax.penalties, vrjax.sklearn
    labels, classes = y > 0.5, np.digitize(y, [-0.5, 1])
    logistic = vrjax.glm(X, labels, "logistic", l2=0.1, fit_intercept=True)
    own = vrjax.finite_sum(
        lambda p, row: (row[0] @ p["w"] + p["b"] - row[1]) ** 2 / 2,
        (X, y),
        {"w": jnp.zeros(3), "b": jnp.zeros(())},
        l2=0.1,
    )
    return {
        "solve": vrjax.solve(lasso),
        "intercept": vrjax.solve(logistic),
        "multinomial": vrjax.solve(vrjax.glm(X, classes, "multinomial", l2=0.1)),
        "screened": vrjax.solve(lasso, screening=True),
        "finite_sum": vrjax.solve(own, "svrg", tol=1e-3),
        "sweep": vrjax.sweep(lasso, "svrg", learning_rate=[0.1, 0.2], tol=1e-3),
        "path": vrjax.path(lasso, l1=[0.5, 0.1]),
        "cross_validate": vrjax.cross_validate(lasso, l1=[0.5, 0.1], folds=2),
        "screen": vrjax.screen(lasso, vrjax.solve(lasso).params),
        "status": vrjax.Status.STALLED,
        "elastic_net": penalties.elastic_net(0.25, 0.5),
        "group_lasso": penalties.group_lasso(0.25, [0, 0, 1]),
        "box": penalties.box(-1.0, 0.5),
        "simplex": penalties.simplex(),
        "l1_ball": penalties.l1_ball(),
        "l2_ball": penalties.l2_ball(),
        "LogisticRegression": estimators.LogisticRegression().fit(X, classes),
        "LinearSVC": estimators.LinearSVC().fit(X, labels),
        "ElasticNet": estimators.ElasticNet(0.1).fit(X, y),
        "Lasso": estimators.Lasso(0.1, method=vrjax.saga).fit(X, y),
        "Ridge": estimators.Ridge().fit(X, y),
    }


def describe(thing):
    """An object's types, fields and behaviour, as a flat dict of JSON's types."""
    kind = {"": type(thing).__name__}
    if isinstance(thing, jax.Array | np.ndarray | np.generic):
        return {"": np.asarray(thing).tolist(), "dtype": thing.dtype.name}
    if hasattr(thing, "predict"):
        parts = vars(thing) | {"predict": thing.predict(X)}
        parts.pop("_sklearn_version", None)
    elif dataclasses.is_dataclass(thing):
        parts = {field.name: getattr(thing, field.name) for field in dataclasses.fields(thing)}
        if hasattr(thing, "prox"):
            parts["prox"] = thing.prox(jnp.asarray(POINT), 0.5)
    elif hasattr(thing, "_asdict") or isinstance(thing, dict):
        parts = thing if isinstance(thing, dict) else thing._asdict()
    else:
        return kind | {"value": getattr(thing, "__name__", thing)}
    inner = ((name, describe(part)) for name, part in parts.items())
    return kind | {f"{name}.{key}": value for name, found in inner for key, value in found.items()}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    made = samples()
    with zipfile.ZipFile(sys.argv[1], "x", zipfile.ZIP_DEFLATED, compresslevel=9) as archive:
        for name, thing in made.items():
            archive.writestr(f"{name}.pickle", pickle.dumps(thing, protocol=4))
        archive.writestr("expected.json", json.dumps({n: describe(t) for n, t in made.items()}))
