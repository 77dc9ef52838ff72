"""Store the notebooks with fresh outputs: `python -m docs.run_notebooks [NAME...]`."""

import os
import pathlib
import sys
import tempfile

import nbclient
import nbformat

ROOT = pathlib.Path(__file__).parents[1]


def refresh(file: pathlib.Path) -> None:
    """Warnings and times are left out, since they tell of one machine."""
    notebook = nbformat.read(file, 4)
    small = "--InlineBackend.rc={'figure.dpi': 64}"
    with tempfile.TemporaryDirectory() as empty:
        options = {"extra_arguments": [small], "resources": {"metadata": {"path": empty}}}
        nbclient.NotebookClient(notebook, record_timing=False, **options).execute()
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        for output in cell.outputs:
            if output.get("name") == "stderr":
                print(f"{file.name} warns: {output.text}")
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    notebook.metadata.language_info = {"name": "python"}
    nbformat.write(notebook, file)


if __name__ == "__main__":
    os.environ["PYTHONPATH"] = str(ROOT)
    for name in sys.argv[1:] or ["*"]:
        for found in sorted(ROOT.glob(f"colab/{name}.ipynb")):
            refresh(found)
