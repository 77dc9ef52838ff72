"""A fitted model and its file: a NumPy `.npz` archive of plain arrays, with no pickle."""

import pathlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.special

from vrjax.cli.output import Row
from vrjax.data.files import arrays_in, replacing
from vrjax.losses.catalogue import NAMED

FORMAT_VERSION = 1

_INVERSE_LINKS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "logistic": scipy.special.expit,
    "poisson": np.exp,
    "gamma": np.exp,
}


class Model(NamedTuple):
    """All that a prediction needs.

    Attributes:
        loss: The loss's name.
        coef: Of shape `(d,)`, or `(d, K)` under the multinomial loss.
        intercept: Of shape `()` or `(K,)`; zero if none was fitted.
        classes: The training file's labels in ascending order; empty for a regression, and
            for proportions.
        index_base: The index that the training file gave to the first column.
    """

    loss: str
    coef: np.ndarray
    intercept: np.ndarray
    classes: np.ndarray
    index_base: int

    def predict(self, X: scipy.sparse.csr_matrix) -> np.ndarray:
        """Each row's label or expected value. Columns that training never saw count for nothing."""
        width = min(X.shape[1], len(self.coef))
        margins = X[:, :width] @ self.coef[:width] + self.intercept
        if len(self.classes):
            return self.classes[margins.argmax(axis=1) if margins.ndim == 2 else 1 * (margins > 0)]
        with np.errstate(over="ignore"):
            return _INVERSE_LINKS.get(self.loss, np.asarray)(margins)


def save(path: pathlib.Path, model: Model, record: Row) -> None:
    """Write a model atomically, with a record of how it was fitted."""
    arrays: dict[str, Any] = {"format_version": FORMAT_VERSION, **record, **model._asdict()}
    with replacing(path) as file:
        np.savez_compressed(file, **arrays)


def load(path: pathlib.Path) -> Model:
    """Read a model that this or an earlier release wrote."""
    fields = _read(path)
    version = fields.get("format_version", np.array(None))
    if version.shape or version.dtype.kind not in "iu" or version < 1:
        raise ValueError(f"{path}: not a vrjax model, as it has no valid format_version.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path}: the model has format version {version}, and this vrjax reads up to "
            f"{FORMAT_VERSION}. Upgrade vrjax, or fit again."
        )
    for name in Model._fields:
        if name not in fields:
            raise ValueError(f"{path}: the model is damaged: it has no {name!r}.")
    loss, coef, intercept, classes, base = (fields[name] for name in Model._fields)
    if str(loss) not in NAMED:
        raise ValueError(f"{path}: the model's loss {str(loss)!r} is unknown to this vrjax.")
    labels = "proportions" if loss == "logistic" and not classes.size else NAMED[str(loss)]().labels
    count = {"binary": 2, "classes": max(classes.size, 2)}.get(labels, 0)
    columns = (count,) if labels == "classes" else ()
    if not (
        all(a.dtype.kind in "fiu" and np.isfinite(a).all() for a in (coef, intercept, classes))
        and (coef.ndim > 0 and coef.shape[1:] == intercept.shape == columns)
        and (classes.shape == (count,) and base.tolist() in (0, 1))
    ):
        raise ValueError(f"{path}: the model is damaged: its arrays do not fit together.")
    return Model(str(loss), coef, intercept, classes, int(base))


def _read(path: pathlib.Path) -> dict[str, np.ndarray]:
    def damaged(error: Exception) -> ValueError:
        return ValueError(f"{path}: the model is truncated or damaged ({error}).")

    with open(path, "rb") as file:
        if file.peek(2)[:2] != b"PK":
            raise ValueError(f"{path}: not a vrjax model. `vrjax fit FILE --out MODEL` writes one.")
        with arrays_in(file, damaged) as archive:
            names = [name for name in ("format_version", *Model._fields) if name in archive]
            return {name: np.asarray(archive[name]) for name in names}
