"""The JAX settings that the command line makes for its own process."""

import os
import pathlib
import sys

import jax


def configure_jax() -> None:
    """Turn on float64 and the persistent compilation cache. What the user has set stands."""
    jax.config.update("jax_enable_x64", True)
    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    if jax.config.values["jax_compilation_cache_dir"] is None:
        try:
            folder = _user_cache() / "vrjax"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # JAX runs the code it holds
        except (OSError, RuntimeError):  # no home, or none that can be written
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    # By default JAX keeps only programs that took a second to compile, and most of ours take less.
    everything = {"min_compile_time_secs": 0.0, "min_entry_size_bytes": -1}
    for name, value in everything.items():
        if f"JAX_PERSISTENT_CACHE_{name.upper()}" not in os.environ:
            jax.config.update(f"jax_persistent_cache_{name}", value)


def _user_cache() -> pathlib.Path:
    chosen = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    if os.path.isabs(chosen):
        return pathlib.Path(chosen)
    return pathlib.Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
