"""Write methods.md and api.md from the registry and the docstrings: `python -m docs.build`."""

import importlib
import inspect
import pathlib
import re
import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np

import vrjax

NOTICE = "<!-- Written by `python -m docs.build`. Edit the source, not this page. -->"
MODULES = ("penalties", "losses", "sampling", "theory", "datasets", "plot", "sklearn", "extend")
SECTIONS = {
    "problems": "Problems",
    "solvers": "Running",
    "engine": "Running",
    "screening": "Screening",
}


def methods_page() -> str:
    """One row for each registered method."""
    probes = _probes()
    header = ["Method", "Rate", "Memory", *probes, "Needs", "Paper"]
    rows = [header, ["---"] * len(header)]
    for name, record in vrjax.methods().items():
        link = f"[`{name}`](api.md#vrjax{name})" + " †" * (record.bind is not None)
        ticks = ["✓" * any(map(record.suits, problems)) for problems in probes.values()]
        rows.append(
            [link, record.rate, record.memory, *ticks, "; ".join(record.needs), record.paper]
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


def api_page() -> str:
    """Every public name, with its signature and docstring."""
    sections: dict[str, list[tuple[str, Any]]] = {title: [] for title in SECTIONS.values()}
    for name, value in _public(vrjax):
        title = SECTIONS.get(value.__module__.split(".")[1], "Methods")
        sections.setdefault(title, []).append((f"vrjax.{name}", value))
    summaries = {}
    for name in MODULES:
        module = importlib.import_module(f"vrjax.{name}")
        sections[module.__name__] = [(f"{module.__name__}.{n}", v) for n, v in _public(module)]
        summaries[module.__name__] = _markdown(inspect.getdoc(module) or "")

    contents = (f"[{title}](#{title.lower().replace('.', '')})" for title in sections)
    parts = [NOTICE, "# API reference", " · ".join(contents)]
    for title, entries in sections.items():
        parts += [f"## {title}", summaries.get(title, "")]
        for name, value in entries:
            parts += [f"### {name}", _signature(name, value), _markdown(value.__doc__ or "")]
            parts += _members(value) if inspect.isclass(value) else []
    return "\n\n".join(filter(None, parts)) + "\n"


def _public(module: Any) -> Iterator[tuple[str, Any]]:
    names = getattr(module, "__all__", None) or [n for n in vars(module) if n[0] != "_"]
    for name in sorted(names, key=str.lower):
        value = getattr(module, name)
        if callable(value) and getattr(value, "__module__", "").startswith("vrjax."):
            yield name, value


def _signature(name: str, value: Any) -> str:
    """The call, without annotations. A class that users do not construct has none."""
    if inspect.isclass(value) and not hasattr(value, "fit"):
        return ""
    parameters = inspect.signature(value).parameters.values()
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
    call = re.sub(r"<function (\S+) at \w+>", r"\1", f"{name}{bare}")
    return f"```text\n{textwrap.fill(call, 100, subsequent_indent='    ')}\n```"


def _members(cls: type) -> list[str]:
    """A list of a class's own methods, or of an enumeration's values."""
    lines = [f"- `{name}` = {int(v)}" for name, v in getattr(cls, "__members__", {}).items()]
    for name, member in inspect.getmembers(cls, inspect.isfunction):
        if name[0] != "_" and member.__module__.startswith("vrjax.") and member.__doc__:
            arguments = ", ".join(list(inspect.signature(member).parameters)[1:])
            lines.append(f"- `{name}({arguments})`: {member.__doc__.splitlines()[0]}")
    return ["\n".join(lines)]


def _markdown(docstring: str) -> str:
    """Turn a docstring's Args and like sections into lists, and its example into a code block."""
    headings = r"^(Args|Attributes|Returns|Raises|Examples?):\n"
    text, *rest = re.split(headings, inspect.cleandoc(docstring), flags=re.MULTILINE)
    parts = [text.strip("\n")]
    for heading, body in zip(rest[::2], rest[1::2], strict=True):
        body = textwrap.dedent(body).strip("\n")
        if heading.startswith("Example"):
            parts.append(f"```pycon\n{body}\n```")
        else:
            body = re.sub(r"\n +", " ", body)
            parts += [f"{heading}:", re.sub(r"^([*\w]+): ", r"- `\1`: ", body, flags=re.MULTILINE)]
    return "\n\n".join(parts)


PAGES = {"methods.md": methods_page, "api.md": api_page}

if __name__ == "__main__":
    for file, page in PAGES.items():
        pathlib.Path(__file__).with_name(file).write_text(page(), encoding="utf-8")
