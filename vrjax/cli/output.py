"""What the commands write: notes, tables, JSON and files."""

import json
import math
import os
import pathlib
import sys
from collections.abc import Sequence
from typing import TypeAlias

Row: TypeAlias = dict[str, str | float]
"""Some figures by name, as one line of a table shows them."""

_FORMATS = {"objective": "#.9g", "gap": ".2e", "passes": ".1f", "seconds": ".3f"}


def note(message: str) -> None:
    """Write one line to standard error."""
    print("vrjax:", " ".join(message.split()), file=sys.stderr)


def cell(name: str, value: object) -> str:
    """A value as a table shows it."""
    return format(value, _FORMATS.get(name, ".4g")) if isinstance(value, float) else str(value)


def print_table(rows: Sequence[Row], columns: Sequence[str]) -> None:
    """Print aligned columns, with text to the left and numbers to the right."""
    lines = [list(columns), *([cell(name, row[name]) for name in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    sides = ["<" if isinstance(rows[0][name], str) else ">" for name in columns]
    for line in lines:
        cells = zip(line, sides, widths, strict=True)
        print("  ".join(f"{text:{side}{width}}" for text, side, width in cells).rstrip())


def print_json(value: object) -> None:
    """Print strict JSON, in which a number that is not finite becomes null."""

    def strict(item: object) -> object:
        if isinstance(item, dict):
            return {name: strict(entry) for name, entry in item.items()}
        if isinstance(item, list):
            return [strict(entry) for entry in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    print(json.dumps(strict(value)))


def check_destination(path: pathlib.Path, source: pathlib.Path | None) -> None:
    """Refuse, before any work is done, a place where the result could or should not go."""
    target = pathlib.Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise ValueError(f"{path}: there is no folder {target.parent}.")
    if target.exists() and not target.is_file():
        raise ValueError(f"{path} is a folder or a device: name a file.")
    if target.exists() and source is not None and target.samefile(source):
        raise ValueError(f"{path} is the data file: name another.")
    if not os.access(target.parent, os.W_OK):
        raise ValueError(f"{path}: the folder {target.parent} cannot be written.")
