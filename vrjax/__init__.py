"""Stochastic convex optimisation in JAX: optax methods with certified answers."""

import importlib
from typing import Any

from vrjax import _moved, datasets, extend, losses, penalties, sampling, theory
from vrjax.engine.result import ConvergenceWarning, Result, Status
from vrjax.methods.baselines import *
from vrjax.methods.coordinate import *
from vrjax.methods.dual_averaging import *
from vrjax.methods.frank_wolfe import *
from vrjax.methods.interpolation import *
from vrjax.methods.newton import *
from vrjax.methods.pursuit import *
from vrjax.methods.registry import methods
from vrjax.methods.reporting import eval_params
from vrjax.methods.sensitivity import *
from vrjax.methods.variance_reduction import *
from vrjax.problems.finite_sum import finite_sum
from vrjax.problems.glm import glm
from vrjax.problems.shard import shard
from vrjax.screening import screen
from vrjax.solvers.cross_validate import cross_validate
from vrjax.solvers.grid.result import Sweep, load
from vrjax.solvers.null_model import l1_max
from vrjax.solvers.path import path
from vrjax.solvers.solve import solve
from vrjax.solvers.sweep import sweep
from vrjax.solvers.tune import Tuned, tune

__version__ = "0.1.0"


def __getattr__(name: str) -> Any:
    """Import `vrjax.plot` and `vrjax.sklearn` on first use, as their libraries are slow to load."""
    if name in ("plot", "sklearn"):
        return importlib.import_module(f"vrjax.{name}")
    if name in methods():  # one that `extend.register` added
        return methods()[name].factory
    raise AttributeError(f"module 'vrjax' has no attribute {name!r}")
