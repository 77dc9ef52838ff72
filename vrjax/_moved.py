"""The earlier names of the modules whose classes a stored pickle may name."""

import importlib
import sys

_MOVED = {
    "methods.variance_reduction.table": "methods.table",
    "problems.elastic_ball": "penalties.elastic_ball",
    "problems.losses": "losses.catalogue",
    "problems.penalty": "penalties.penalty",
    "problems.terms": "penalties.terms",
    "solvers.cross_validation": "solvers.cross_validate",
    "solvers.result": "engine.result",
}

for _old, _new in _MOVED.items():
    sys.modules[f"vrjax.{_old}"] = importlib.import_module(f"vrjax.{_new}")
