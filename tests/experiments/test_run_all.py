"""`python -m experiments`, on a folder of stand-in scripts."""

import pytest

from experiments import __main__ as run_all

SCRIPT = "import sys\ndef main():\n    print(__spec__.name, *sys.argv[1:])\nmain()\n"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    folder = tmp_path / "scripts"
    (folder / "benchmarks").mkdir(parents=True)
    (folder / "papers").mkdir()
    (folder / "papers" / "broken.py").write_text("def main():\n    raise SystemExit(3)\nmain()\n")
    (folder / "papers" / "helper.py").write_text("print('not a script')\n")
    (folder / "papers" / "paper.py").write_text(SCRIPT)
    (folder / "benchmarks" / "race.py").write_text(SCRIPT)
    monkeypatch.setattr(run_all, "FOLDER", folder)
    return folder


def test_every_script_gets_the_options_and_a_failure_stops_no_other(folder, capfd):
    assert run_all.main(["--quick", "--data", str(folder), "--out", str(folder)]) == 1
    out, err = capfd.readouterr()
    assert f"scripts.papers.paper --out {folder} --quick --data {folder}" in out
    assert "not a script" not in out and "race" not in out
    assert "Failed: broken" in err


def test_benchmarks_and_single_scripts(folder, capfd):
    assert run_all.main(["--benchmarks"]) == run_all.main(["paper"]) == 0
    assert "scripts.benchmarks.race --out" in capfd.readouterr().out


@pytest.mark.parametrize("argv", [["papers"], ["--data", "no-such-folder"]])
def test_bad_arguments_are_refused(folder, argv, capfd):
    with pytest.raises(SystemExit):
        run_all.main(argv)
    assert argv[-1] in capfd.readouterr().err
