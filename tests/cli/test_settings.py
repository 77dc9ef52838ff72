import json
import os
import pathlib
import subprocess
import sys
import types

import pytest

import vrjax
from vrjax.cli import settings

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="sets the cache by XDG_CACHE_HOME")


@pytest.fixture
def configure(monkeypatch, tmp_path):
    """Return the settings that are changed, starting from some of JAX's."""

    def configure(**given):
        values = {"jax_enable_compilation_cache": True, "jax_compilation_cache_dir": None} | given
        changed = {}
        config = types.SimpleNamespace(values=values, update=changed.__setitem__)
        monkeypatch.setattr(settings, "jax", types.SimpleNamespace(config=config))
        settings.configure_jax()
        return changed

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    for name in [name for name in os.environ if name.startswith("JAX_PERSISTENT_CACHE")]:
        monkeypatch.delenv(name)
    return configure


def test_every_program_is_cached_in_the_users_folder(configure, tmp_path):
    assert configure() == {
        "jax_enable_x64": True,
        "jax_compilation_cache_dir": str(tmp_path / "cache" / "vrjax"),
        "jax_persistent_cache_min_compile_time_secs": 0,
        "jax_persistent_cache_min_entry_size_bytes": -1,
    }


def test_the_users_own_settings_stand(configure, monkeypatch, tmp_path):
    assert configure(jax_enable_compilation_cache=False) == {"jax_enable_x64": True}
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "5")
    changed = configure(jax_compilation_cache_dir="mine")
    assert list(changed) == ["jax_enable_x64", "jax_persistent_cache_min_entry_size_bytes"]
    assert not (tmp_path / "cache").exists()


def test_a_folder_that_cannot_be_made_only_leaves_the_cache_off(configure, tmp_path):
    (tmp_path / "cache").touch()
    assert configure() == {"jax_enable_x64": True}


@pytest.mark.slow
def test_a_new_process_fits_in_float64_and_reuses_the_cache(tmp_path):
    (tmp_path / "a").write_text("1 1:1\n3 2:1\n")
    environment = os.environ | {
        "XDG_CACHE_HOME": str(tmp_path),
        "PYTHONPATH": str(pathlib.Path(vrjax.__file__).parents[1]),
    }
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)

    def fit(**more):
        words = "-m vrjax fit a --loss squared --l2 0.5 --tol 1e-12 --method fista --json"
        done = subprocess.run(
            [sys.executable, *words.split()],
            cwd=tmp_path,
            env=environment | more,
            capture_output=True,
        )
        assert done.returncode == 0 and not done.stderr, done.stderr
        assert json.loads(done.stdout)["objective"] == pytest.approx(1.25, rel=1e-12)
        return {path: path.stat().st_mtime_ns for path in (tmp_path / "vrjax").glob("*-cache")}

    first = fit()
    assert first and fit() == first
    fit(JAX_COMPILATION_CACHE_DIR=str(tmp_path / "a" / "impossible"))
