"""The layout that docs/architecture.md describes."""

import pathlib

import pytest
from importlinter.cli import lint_imports

ROOT = pathlib.Path(__file__).parents[1]


def test_imports_point_one_way_with_no_circles(monkeypatch):
    monkeypatch.chdir(ROOT)
    assert lint_imports(no_cache=True) == 0


@pytest.mark.parametrize("top", ["vrjax", "tests", "experiments", "docs"])
def test_no_folder_holds_more_than_16_files(top):
    files = [f for f in (ROOT / top).rglob("*") if f.suffix in (".py", ".md")]
    folders = [file.parent for file in files]
    assert {folder for folder in folders if folders.count(folder) > 16} == set()
