"""The LIBSVM (SVMlight) text format: each line is `label index:value index:value ...`.

The text is taken in blocks of whole lines. Two regular expressions check a block, and NumPy then
converts all its numbers at once, so no Python code runs for each line.
"""

import codecs
import contextlib
import io
import os
import re
from collections.abc import Iterator
from typing import NamedTuple, NoReturn

import numpy as np
import scipy.sparse

from vrjax._checks import check_count
from vrjax.datasets.files import Path, open_bytes

MAX_INDEX = 2**28
"""Five times the columns of kdd2012, the widest set in the LIBSVM collection."""

MAX_LINE = 2**26
"""In characters: room for a few million entries in one row."""

_BLOCK = 2**20
_FORMAT = "LIBSVM text, plain or as gz, bz2 or xz, with lines such as '-1 3:0.5 17:2'"

_NUMBER = r"[-+]?+(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?+[0-9]++|)"
_BAD_LABEL = re.compile(rf"\n(?!{_NUMBER}[ \n]|\n|\Z)")
_BAD_ENTRY = re.compile(rf" (?![0-9]++:{_NUMBER}[ \n]|[ \n])")
_ROW = re.compile(rf"\n[0-9,]++ ++[0-9]++:{_NUMBER}[ \n]")
_MULTI_LABEL = re.compile(rf"{_NUMBER}(?:, *+{_NUMBER})++,?+(?: ++[0-9]++:\S++)++")
_INDENT, _COMMENT, _QUERY = re.compile(r"\n +"), re.compile(r"#.*"), re.compile(r" qid:[^ \n]+")
# Besides tabs: what editors, web pages and the joining of marked files leave behind.
_PLAIN = str.maketrans(dict.fromkeys("\t\v\f\x1a\xa0\u200b\u202f\ufeff", " ") | {"\u2212": "-"})


class Libsvm(NamedTuple):
    """A file's matrix and labels, and the index that it gives to the first column."""

    X: scipy.sparse.csr_matrix
    y: np.ndarray
    index_base: int


def load_libsvm(
    path: Path, *, zero_based: bool | None = None, num_features: int | None = None
) -> tuple[scipy.sparse.csr_matrix, np.ndarray]:
    """Read a LIBSVM file, plain or compressed with gzip, bzip2 or xz.

    UTF-8 or UTF-16, any line ending, tabs, blank lines, `#` comments, `qid:` fields and unsorted
    indices all give the same matrix.

    Args:
        path: The file.
        zero_based: Whether the first column's index is 0, not 1. By default it is 0 if that index
            occurs. Give this and `num_features` to line a test file up with its training file.
        num_features: The number of columns. By default the largest index sets it.

    Returns:
        `(X, y)` in float64: a SciPy CSR matrix, and the labels as they are written.

    Raises:
        ValueError: With the file's name and the line, for a bad token, a repeated index, an index
            above 2²⁸, a line of more than 2²⁶ characters, a damaged archive, a multi-label file
            or another format.

    Example:
        >>> import pathlib, tempfile, vrjax
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "tiny.svm")
        ...     _ = path.write_text("+1 1:0.5 3:2\\n-1 2:1  # a comment\\n")
        ...     X, y = vrjax.datasets.load_libsvm(path)
        >>> X.toarray().tolist(), y.tolist()
        ([[0.5, 0.0, 2.0], [0.0, 1.0, 0.0]], [1.0, -1.0])
    """
    X, y, _ = read_libsvm(path, zero_based=zero_based, num_features=num_features)
    return X, y


def read_libsvm(
    path: Path, *, zero_based: bool | None = None, num_features: int | None = None
) -> Libsvm:
    """`load_libsvm`, which also says where the indices started."""
    if zero_based not in (None, True, False):
        raise TypeError(f"zero_based must be True, False or None, not {zero_based!r}.")
    if num_features is not None and check_count("num_features", num_features) > MAX_INDEX:
        raise ValueError(f"num_features is past the limit of {MAX_INDEX:,}.")
    blocks, taken, room = [], 0, _memory() / 2  # joining the blocks copies them
    with open_bytes(path) as file:
        for text in _texts(file, path):
            blocks.append(_parse(text, lowest=0 if zero_based in (None, True) else 1))
            taken += sum(array.nbytes for array in blocks[-1])
            if taken > room:
                raise ValueError(f"{path}: the matrix takes over half of this machine's memory.")
    if not any(len(block.labels) for block in blocks):
        raise ValueError(f"{path}: the file has no rows. What is accepted: {_FORMAT}.")

    y, lengths, indices, values = map(np.concatenate, zip(*blocks, strict=True))
    del blocks
    if zero_based is None:
        zero_based = not indices.all()
    base = 0 if zero_based else 1
    indices -= base
    width = int(indices.max(initial=-1)) + 1
    if num_features is not None and width > num_features:
        raise ValueError(f"{path}: the file has {width} columns, but num_features={num_features}.")
    pointers = np.concatenate([[0], np.cumsum(lengths)])
    X = scipy.sparse.csr_matrix((values, indices, pointers), (len(y), num_features or width))
    X.eliminate_zeros()
    return Libsvm(X, y, base)


class _Text(NamedTuple):
    """Whole lines with a newline before and after each, and the number of the first."""

    lines: str
    first: int
    path: Path

    def refuse(self, position: int | np.integer, cause: str) -> NoReturn:
        line = self.first + self.lines.count("\n", 1, position + 1)
        raise ValueError(f"{self.path}, line {line}: {cause}")


class _Block(NamedTuple):
    labels: np.ndarray
    lengths: np.ndarray
    indices: np.ndarray
    values: np.ndarray


def _memory() -> float:
    """The machine's memory in bytes, where the system tells."""
    with contextlib.suppress(AttributeError, ValueError, OSError):
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
            return pages * os.sysconf("SC_PAGE_SIZE")
    return np.inf


def _encoding(start: bytes) -> str:
    """Go by the byte-order mark or, without one, by the zero byte that UTF-16 adds to a digit."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if start[:2].count(0) == 1:
        return "utf-16-le" if start[0] else "utf-16-be"
    return "utf-8"


def _texts(file: io.BufferedReader, path: Path) -> Iterator[_Text]:
    """Decode the file, and leave only labels and entries with spaces between them."""
    # Bytes that do not decode are harmless in a comment, and a bad token anywhere else.
    reader = io.TextIOWrapper(file, _encoding(file.peek(4)), errors="replace")
    first = 1
    with reader:
        while lines := reader.read(_BLOCK):
            lines += reader.readline(MAX_LINE + 1)
            last = lines.rfind("\n", 0, -1) + 1
            if len(lines) - last > MAX_LINE:
                cause = f"the line is past the limit of {MAX_LINE:,} characters."
                _Text("\n" + lines[:last], first, path).refuse(last, cause)
            lines = "\n" + lines.removesuffix("\n") + "\n"
            if "#" in lines:
                lines = _COMMENT.sub("", lines)
            lines = _INDENT.sub("\n", lines.translate(_PLAIN))
            yield _Text(_QUERY.sub("", lines) if "q" in lines else lines, first, path)
            first += lines.count("\n") - 1


def _parse(text: _Text, lowest: int) -> _Block:
    """Convert a block, whose indices may not be below `lowest`."""
    faults = [found.start() for p in (_BAD_LABEL, _BAD_ENTRY) if (found := p.search(text.lines))]
    if faults:
        text.refuse(min(faults), _describe(text.lines, min(faults)))
    characters = np.frombuffer(text.lines.encode("ascii"), np.uint8)
    breaks, colons = (np.flatnonzero(characters == ord(mark)) for mark in "\n:")
    starts = breaks[:-1][np.diff(breaks) > 1]
    pointers = np.append(np.searchsorted(colons, starts), len(colons))
    flat = text.lines.replace(":", " ").replace("\n", " ")
    numbers = np.loadtxt([flat], ndmin=1, comments=None) if len(starts) else np.empty(0)
    places = 2 * pointers[:-1] + np.arange(len(starts))
    labels, (indices, values) = numbers[places], np.delete(numbers, places).reshape(-1, 2).T

    for bad, positions, cause in (
        (indices > MAX_INDEX, colons, f"an index is past the limit of {MAX_INDEX:,}."),
        (indices < lowest, colons, "an index is 0, but the indices were to start at 1."),
        (np.isinf(values), colons, "a value is too large for float64."),
        (np.isinf(labels), starts, "the label is too large for float64."),
    ):
        if bad.any():
            text.refuse(positions[bad.argmax()], cause)

    lengths = np.diff(pointers)
    keys = np.repeat(np.arange(len(starts)) * (MAX_INDEX + 1), lengths) + indices.astype(np.int64)
    if (np.diff(keys) <= 0).any():
        order = np.argsort(keys, kind="stable")
        indices, values = indices[order], values[order]
        for repeat in np.flatnonzero(np.diff(keys[order]) == 0)[:1]:
            text.refuse(colons[repeat], f"index {indices[repeat]:.0f} is repeated.")
    return _Block(labels, lengths, indices.astype(np.int32), values.copy())


def _describe(lines: str, position: int) -> str:
    """Say what is wrong with the token that follows a position."""
    line = lines[lines.rfind("\n", 0, position + 1) + 1 : lines.find("\n", position + 1)]
    token = re.split("[ \n]", lines[position + 1 : position + 41])[0]
    is_label = lines[position] == "\n"
    if not token.isprintable():
        return f"{token!r} is not text. What is accepted: {_FORMAT}."
    # Labels with no entries are a row of a table, unless the lines around them have entries.
    bare_labels = is_label and re.fullmatch("[0-9]+(,[0-9]+)+ *", line)
    if is_label and (_MULTI_LABEL.fullmatch(line.rstrip()) or bare_labels and _ROW.search(lines)):
        return (
            f"{token!r} is a list of labels, so this is a multi-label file (or the label has a "
            "decimal comma). vrjax takes one label for each row. Read the file with "
            "sklearn.datasets.load_svmlight_file(..., multilabel=True), and fit each label apart."
        )
    if not re.search("(^| )[0-9]+:", line) and re.search("[,;]| .* ", line.rstrip()):
        return (
            f"this looks like CSV or another table. What is accepted: {_FORMAT}. "
            "sklearn.datasets.dump_svmlight_file writes it."
        )
    if re.fullmatch(r"(.*:)?[-+]?(nan|inf|infinity)", token, re.IGNORECASE):
        return f"{token!r} is not finite."
    if is_label and re.match("[0-9]+:", token):
        return (
            f"the label is missing before {token!r}. Write 0 where it is unknown. If this is a "
            "multi-label file, whose rows may have no label: vrjax takes one for each row."
        )
    wanted = "one numeric label" if is_label else "index:value, a whole number and a number"
    return f"bad token {token!r}: expected {wanted}, as in the LIBSVM line '-1 3:0.5 17:2'."
