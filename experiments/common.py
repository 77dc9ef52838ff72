"""What the experiments and benchmarks share: arguments, data, timing, tables and figures."""

import argparse
import pathlib
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse
import sklearn.datasets
import sklearn.preprocessing

import vrjax

FASHION = pathlib.Path("/usr/share/datasets/fashion-mnist")
"""Where Debian's package dataset-fashion-mnist puts the files, if the data folder lacks them."""


def parser(description: str | None) -> argparse.ArgumentParser:
    """The arguments that every script takes."""
    made = argparse.ArgumentParser(description=description)
    made.add_argument("--quick", action="store_true", help="a tiny run on bundled data")
    made.add_argument("--data", type=pathlib.Path, help="a folder with a9a.svm.gz and the like")
    figures = pathlib.Path(__file__).parent / "figures"
    made.add_argument("--out", type=pathlib.Path, default=figures, help="where figures go")
    return made


def load(name: str, folder: pathlib.Path | None) -> tuple[Any, np.ndarray]:
    """A data set in float64: "a9a", "w8a", "reuters", "fashion" or "fashion-10".

    Two classes are labelled -1 and 1. With no folder, scikit-learn's breast-cancer data stands in,
    standardised and with rows of unit length.
    """
    if folder is None:
        X, y = sklearn.datasets.load_breast_cancer(return_X_y=True)
        return sklearn.preprocessing.normalize(sklearn.preprocessing.scale(X)), 2.0 * y - 1
    if not name.startswith("fashion"):
        X, y = sklearn.datasets.load_svmlight_file(str(folder / f"{name}.svm.gz"))
        # Several peers refuse the 64-bit indices that the reader gives.
        X = scipy.sparse.csr_matrix((X.data, X.indices.astype(np.int32), X.indptr), X.shape)
        return X, np.where(y == y.max(), 1.0, -1.0)
    images, y = fashion("train", folder)
    X = sklearn.preprocessing.normalize(images.reshape(len(y), -1).astype(float), copy=False)
    return X, y.astype(int) if name == "fashion-10" else np.where(y < 5, 1.0, -1.0)


def fashion(part: str, folder: pathlib.Path | None) -> tuple[np.ndarray, np.ndarray]:
    """The images and labels of Fashion-MNIST's "train" or "t10k" part."""
    names = f"{part}-images-idx3-ubyte.gz", f"{part}-labels-idx1-ubyte.gz"
    folder = folder if folder is not None and (folder / names[0]).exists() else FASHION
    images, labels = (np.asarray(vrjax.datasets.load_idx(folder / name)) for name in names)
    return images, labels


def seconds(function: Callable[[], Any], repeats: int = 3) -> float:
    """The best time of a few calls, after one that compiles."""
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - began)
    return min(times[1:])


def label(method: str, options: dict[str, Any]) -> str:
    """A method's name with its options, for a table."""
    return ", ".join([method, *(f"{name}={value!r}" for name, value in options.items())])


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, with floats to three digits."""
    for row in (header, ["---"] * len(header), *rows):
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("|", " | ".join(cells), "|", flush=True)


def save(figure: Any, folder: pathlib.Path, name: str) -> None:
    """Write a matplotlib figure as `<name>.png`."""
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=120, bbox_inches="tight")
    print(f"Wrote {folder / name}.png")
