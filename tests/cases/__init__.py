"""Each module's `CASES` maps a method's name to its `Case`, where the default will not do."""

import importlib
import pkgutil

from tests.support import Case


def case_for(name):
    for module in pkgutil.iter_modules(__path__):
        cases = importlib.import_module(f"{__name__}.{module.name}").CASES
        if name in cases:
            return cases[name]
    return Case()
