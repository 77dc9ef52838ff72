"""Write the table of methods from the registry: `python -m docs.build`."""

import inspect
import pathlib
from typing import Any

import numpy as np

import vrjax

NOTICE = "<!-- Written by `python -m docs.build`. Edit the source, not this page. -->"
PAGE = pathlib.Path(__file__).with_name("methods.md")


def methods_page() -> str:
    """One row for each registered method."""
    probes = _probes()
    header = ["Method", "Rate", "Memory", *probes, "Needs", "Paper"]
    rows = [header, ["---"] * len(header)]
    for name, record in vrjax.methods().items():
        if not record.built_in:
            continue
        title = f"`{name}`" + " †" * (record.bind is not None)
        ticks = ["✓" * any(map(record.suits, problems)) for problems in probes.values()]
        rows.append(
            [title, record.rate, record.memory, *ticks, "; ".join(record.needs), record.paper]
        )
    table = ("| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in rows)
    introduction = """
        # Methods

        Run any of these with `vrjax.solve(problem, name)`, or call `vrjax.<name>` for the optax
        transformation. `vrjax.methods(problem)` lists those that suit a problem.

        A rate is either the work to reach an error ε or the error after t steps, under the paper's
        assumptions, for n rows, d params and condition number κ. Memory is what the method holds
        besides the data. A tick says that the method accepts some problem with that feature, and
        "Needs" gives the exact conditions. A method marked † takes no problem: it needs only
        gradients, so it fits any optax loop.
    """
    return "\n\n".join([NOTICE, inspect.cleandoc(introduction).strip(), "\n".join(table)]) + "\n"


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
