"""The pages of the reference: which public names each holds, and their docstrings as Sphinx's."""

import importlib
import inspect
import re
from collections.abc import Iterator
from types import ModuleType

import vrjax

_TOPICS = {
    "Problems": ("problems", "sampling.coreset"),
    "Running": ("solvers", "engine", "screening", "methods.registry", "methods.reporting"),
    "Links for optax chains": (
        "methods.variance_reduction.links",
        "methods.variance_reduction.proximal",
    ),
    "Variance reduction": ("methods.variance_reduction",),
    "Dual averaging": ("methods.dual_averaging",),
    "Matching pursuit": ("methods.pursuit",),
    "Coordinate methods": ("methods.coordinate", "methods.frank_wolfe"),
    "Interpolation": ("methods.interpolation",),
    "Newton and sensitivity": ("methods.newton", "methods.sensitivity"),
    "Baselines": ("methods.baselines",),
}
"""The page of each name in `vrjax` itself, by where it is defined. The first match decides."""

_MODULES = ("penalties", "losses", "sampling", "theory", "datasets", "plot", "sklearn", "extend")


def contents() -> dict[str, dict[str, object]]:
    """For each page's title, its objects by their full names."""
    pages: dict[str, dict[str, object]] = {title: {} for title in _TOPICS}
    for name, value in _public(vrjax):
        home = value.__module__.removeprefix("vrjax.")
        titles = [title for title, homes in _TOPICS.items() if home.startswith(homes)]
        if not titles:
            raise LookupError(f"{name} has no page: add {home} to docs/reference.py.")
        pages[titles[0]][name] = value
    for module in _MODULES:
        pages[f"vrjax.{module}"] = dict(_public(importlib.import_module(f"vrjax.{module}")))
    return pages


def _public(module: ModuleType) -> Iterator[tuple[str, object]]:
    names = getattr(module, "__all__", None) or [n for n in vars(module) if n[0] != "_"]
    for name in sorted(names, key=lambda name: (name[0].isupper(), name)):
        value = getattr(module, name)
        if callable(value) and getattr(value, "__module__", "").startswith("vrjax."):
            yield f"{module.__name__}.{name}", value


def pages() -> dict[str, str]:
    """Each page's source, by the name of its file."""
    sources = {}
    for title, objects in contents().items():
        parts = [f"{title}\n{'=' * len(title)}"]
        if title not in _TOPICS:
            parts.append(f".. automodule:: {title}")
        parts.append(".. autosummary::\n   :nosignatures:")
        parts.append("\n".join(f"   ~{name.removeprefix(f'{title}.')}" for name in objects))
        parts += [_entry(name, value) for name, value in objects.items()]
        file = title.lower().replace(" ", "-").removeprefix("vrjax.")
        sources[f"{file}.rst"] = "\n\n".join(parts) + "\n"
    return sources


def _entry(name: str, value: object) -> str:
    if not inspect.isclass(value):
        return f".. autofunction:: {name}"
    if issubclass(value, Warning):
        return f".. autoexception:: {name}"
    members = [*getattr(value, "__members__", ())] or [
        member
        for member, function in inspect.getmembers(value, inspect.isfunction)
        if member[0] != "_"
        and function.__module__.startswith("vrjax.")
        and function.__doc__
        and not re.fullmatch(r"set_\w+_request", member)
    ]
    options = f"\n   :members: {', '.join(members)}\n   :undoc-members:" * bool(members)
    return f".. autoclass:: {name}{options}"


_SECTION = re.compile(r"(Args|Attributes|Returns|Yields|Raises|Examples?):\n")
_MARKUP = re.compile(r"`([^`]+)`(?=(\w)?)|^ +\*+\w+:|([*|\\]|_\b)", re.MULTILINE)


def as_rst(docstring: str) -> str:
    """Docstrings are plain text with `code` and indented formulas. Keep Sphinx from seeing more."""

    def escape(found: re.Match[str]) -> str:
        code, letter, special = found.groups()
        if code:
            before = "\\ " * bool(re.match(r"[^\s(\['\"/-]", found.string[: found.start()][-1:]))
            return f"{before}``{code}``" + "\\ " * bool(letter)
        return f"\\{special}" if special else found[0]

    section, paragraphs = None, []
    for text in docstring.split("\n\n"):
        if not text.startswith(" "):
            section = _SECTION.match(text)
        if text.startswith(" ") and not section:
            text = f".. code-block:: text\n\n{text}"
        elif not (section and section[1].startswith("Example")):
            text = _MARKUP.sub(escape, text)
        if text.startswith("Returns:\n"):  # Sphinx would take what stands before a colon for a type
            text = re.sub(r"\n {8}", " ", text.replace("Returns:", ":returns:", 1))
            text = re.sub(r"\n {4}(\w+): ", r"\n    - **\1** – ", text)
        paragraphs.append(text)
    return "\n\n".join(paragraphs)
