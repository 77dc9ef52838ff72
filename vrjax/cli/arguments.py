"""The commands and their options."""

import argparse
import functools
import math
import pathlib
import re
from collections.abc import Callable
from typing import Any, NoReturn, TypeAlias, TypeVar

import vrjax
from vrjax._checks import check_choice, suggestion
from vrjax.cli import checking, comparing, fitting
from vrjax.cli.output import note
from vrjax.engine.job import MAX_PASSES
from vrjax.losses.catalogue import NAMED

_COMPARISON_PASSES = 100

Item = TypeVar("Item")
_Add: TypeAlias = Callable[..., argparse.Action]
"""A command's `add_argument`."""


class _Parser(argparse.ArgumentParser):
    """A parser whose errors are one line, with the nearest valid name."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # or -1e-4 is read as an option

    def error(self, message: str) -> NoReturn:
        note(f"error: {message.rstrip('.')}. See `{self.prog} --help`.")
        raise SystemExit(2)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        parsed, unknown = super().parse_known_args(args, namespace)
        for word in (word.partition("=")[0] for word in unknown if word.startswith("--")):
            valid = [name for name in self._option_string_actions if name.startswith("--")]
            self.error(f"Unknown option {word}. {suggestion(word, valid)}")
        return parsed, unknown

    def _check_value(self, action: argparse.Action, value: object) -> None:
        if action.choices is not None and value not in action.choices:
            self.error(f"Unknown {action.dest} {value!r}. {suggestion(value, action.choices)}")


def _number(text: str, kind: type = float, positive: bool = False) -> float:
    try:
        value = kind(text)
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf or (positive and value == 0):
        wanted = "whole" if kind is int else "finite"
        sign = "above zero" if positive else "that is not negative"
        raise argparse.ArgumentTypeError(f"needs a {wanted} number {sign}, not {text!r}")
    return value


_rate = functools.partial(_number, positive=True)
_count = functools.partial(_number, kind=int, positive=True)


def _method(name: str) -> str:
    try:
        check_choice("method", name, ["auto", *vrjax.methods()])
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    return name


def _several(read: Callable[[str], Item]) -> Callable[[str], list[Item]]:
    return lambda text: [read(part.strip()) for part in text.split(",")]


def _methods(text: str) -> list[str]:
    return [text] if text == "all" else _several(_method)(text)


def make_parser() -> argparse.ArgumentParser:
    """The parser. Its result holds the command's function as `run`."""
    parser = _Parser(prog="vrjax", description=vrjax.__doc__)
    parser.add_argument("--version", action="version", version=f"vrjax {vrjax.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(run: Callable[[argparse.Namespace], None]) -> _Add:
        made = commands.add_parser(run.__name__, help=run.__doc__, description=run.__doc__)
        made.set_defaults(run=run)
        made.add_argument("--json", action="store_true", help="print JSON")
        return made.add_argument

    _add_plot(command(comparing.demo), "demo")

    add = command(fitting.fit)
    _add_problem(add, _number, "", MAX_PASSES)
    _add_method(add, "auto")
    add("--learning-rate", type=_rate, metavar="STEP", help="default: from the data")
    add("--out", type=pathlib.Path, metavar="MODEL", help="save the model, as an .npz file")

    add = command(fitting.predict)
    add("model", type=pathlib.Path, metavar="MODEL", help="from `vrjax fit --out`")
    add("file", type=pathlib.Path, metavar="FILE", help="a LIBSVM file")

    add = command(comparing.compare)
    _add_problem(add, _number, "", _COMPARISON_PASSES)
    add("--methods", type=_methods, metavar="A,B,...", help="names, or all (default: a few)")
    _add_plot(add, "compare")

    add = command(comparing.sweep)
    _add_problem(add, _several(_number), ",...", _COMPARISON_PASSES)
    _add_method(add, "svrg")
    steps = "default: eight around 1/L, unless a strength is swept"
    add("--learning-rate", type=_several(_rate), default=[], metavar="STEP,...", help=steps)
    add("--seeds", type=_count, metavar="N", help="run each setting with this many seeds")
    _add_plot(add, "sweep")

    command(comparing.methods)

    add = command(checking.check)
    add("--rows", type=_count, default=4096, metavar="N", help="in each problem (default: 4096)")
    add("--only", default="", metavar="WORD", help="run the checks with this in their name")
    return parser


def _add_problem(add: _Add, strength: Callable[[str], object], more: str, passes: int) -> None:
    add("file", type=pathlib.Path, metavar="FILE", help="a LIBSVM file, plain or gz, bz2 or xz")
    add("--loss", choices=list(NAMED), default="logistic", help="default: logistic")
    add("--l1", type=strength, default="0", metavar=f"L1{more}", help="the strength of |w|_1")
    add("--l2", type=strength, default="0", metavar=f"L2{more}", help="the strength of |w|^2 / 2")
    add("--intercept", action="store_true", help="fit an unpenalised intercept")
    add("--zero-based", action="store_true", help="indices start at 0, even if the file has no 0")
    add("--tol", type=_number, default=1e-6, help="the relative gap to reach (default: 1e-6)")
    add("--max-passes", type=_number, default=passes, metavar="N", help=f"default: {passes}")
    add("--seed", type=functools.partial(_number, kind=int), metavar="N", help="default: 0")


def _add_method(add: _Add, default: str) -> None:
    add("--method", type=_method, default=default, metavar="NAME", help=f"default: {default}")
    add("--batch-size", type=_count, metavar="N", help="default: the method's own")


def _add_plot(add: _Add, name: str) -> None:
    words = f"draw a .png, .pdf or .svg (default: {name}.png); needs matplotlib"
    add("--plot", type=pathlib.Path, nargs="?", const=f"{name}.png", metavar="IMAGE", help=words)
