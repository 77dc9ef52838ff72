"""The earlier names of what a stored pickle may name: a result, a problem or a method's state."""

import importlib
import sys

from vrjax.methods.interpolation import shrinking

_MOVED = {
    "methods.variance_reduction.anchor": "methods.anchor",
    "methods.variance_reduction.table": "methods.table",
    "problems.dense": "data.dense",
    "problems.elastic_ball": "penalties.elastic_ball",
    "problems.losses": "losses.catalogue",
    "problems.penalty": "penalties.penalty",
    "problems.sources": "data.sources",
    "problems.sparse": "data.sparse",
    "problems.streamed": "problems.spread.streamed",
    "problems.terms": "penalties.terms",
    "solvers.cross_validation": "solvers.cross_validate",
    "solvers.result": "engine.result",
}

for _old, _new in _MOVED.items():
    sys.modules[f"vrjax.{_old}"] = importlib.import_module(f"vrjax.{_new}")

vars(shrinking)["WorkingSet"] = shrinking.Shrinking
