"""Write the table of methods from the registry: `python -m docs.build`."""

import pathlib
from typing import Any

import numpy as np

import vrjax

NOTICE = "<!-- Written by `python -m docs.build`. Edit the source, not this page. -->"
PAGE = pathlib.Path(__file__).with_name("methods.md")

_TEXT = """
# Methods

Run any of these with `vrjax.solve(problem, name)`, or call `vrjax.<name>` for the optax
transformation. A method marked † takes no problem: it needs only gradients, so it fits any optax
loop.

## Papers and rates

A rate is either the work to reach an error ε or the error after t steps, under the paper's
assumptions, for n rows, d params and condition number κ. Memory is what the method holds besides
the data.

{papers}

## What each accepts

A tick says that the method accepts some problem with that feature. `vrjax.methods(problem)` lists
those that suit a given problem.

{features}

These are the exact conditions:

{needs}
"""


def methods_page() -> str:
    """The page, with a row in its tables for each of vrjax's own methods."""
    probes = _probes()
    papers, features = [["Method", "Rate", "Memory", "Paper"]], [["Method", *probes]]
    by_needs: dict[str, list[str]] = {}
    for name, record in vrjax.methods().items():
        if not record.built_in:
            continue
        title = f"`{name}`" + " †" * (record.bind is not None)
        papers.append([title, record.rate, record.memory, record.paper])
        ticks = ["✓" * any(map(record.suits, problems)) for problems in probes.values()]
        features.append([f"`{name}`", *ticks])
        by_needs.setdefault("; ".join(record.needs), []).append(f"`{name}`")
    needs = [["Needs", "Methods"], *([need, ", ".join(names)] for need, names in by_needs.items())]
    tables = {"papers": papers, "features": features, "needs": needs}
    return f"{NOTICE}\n" + _TEXT.format(**{name: _table(rows) for name, rows in tables.items()})


def _table(rows: list[list[str]]) -> str:
    rows = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    return "\n".join("| " + " | ".join(c.replace("|", r"\|") for c in row) + " |" for row in rows)


def _probes() -> dict[str, list[Any]]:
    """For each column of ticks, small problems that have its feature."""
    X, y, penalties = np.eye(3), np.array([0, 1, 1]), vrjax.penalties
    ridge, ball = penalties.l2(1.0), penalties.l1_ball()

    def linear(*choices: Any, y: Any = y, loss: str = "squared", **options: Any) -> list[Any]:
        return [vrjax.glm(X, y, loss, penalty=choice, **options) for choice in choices]

    def total(w: Any, x: Any) -> Any:
        return x @ w

    return {
        "l1": linear(penalties.elastic_net(1.0, 1.0)),
        "Groups": linear(penalties.group_lasso(1.0, [0, 0, 1]), l2=1.0),
        "Constraints": linear(ball, penalties.box(-1.0, 1.0)),
        "Intercept": linear(ridge, ball, fit_intercept=True),
        "Multinomial": linear(ridge, ball, y=np.arange(3), loss="multinomial"),
        "Hinge": linear(ridge, loss="hinge"),
        "`finite_sum`": [vrjax.finite_sum(total, X, X[0], penalty=p) for p in (ridge, ball)],
    }


if __name__ == "__main__":
    PAGE.write_text(methods_page(), encoding="utf-8")
