"""The result of a sweep, which knows its grid."""

import dataclasses
import html
import math
import operator
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias, cast

import jax
import numpy as np

from vrjax._checks import check_choice, refuse_traced, suggestion, warn
from vrjax._tree import is_traced
from vrjax._types import NDArray
from vrjax.engine.lanes import STRENGTHS
from vrjax.engine.result import Result, Status, can_show
from vrjax.solvers.grid import archive, ranking
from vrjax.solvers.grid.axes import Axis, is_number, label_of, text

if TYPE_CHECKING:
    import pandas

Place: TypeAlias = int | slice | Sequence[int] | NDArray
"""Where to look along one axis."""

_ROWS = 12
"""The most lanes that a display lists."""

_FORMATS = {"objective": ".9g", "gap": ".2g"}


@dataclasses.dataclass(frozen=True)
class Grid:
    """What a sweep varied.

    Attributes:
        swept: Every axis, even one that has since been chosen from.
        names: Those that are still leading axes, in order.
        seconds: Each lane's time. It is no leaf, so that equal sweeps are equal pytrees.
    """

    swept: tuple[Axis, ...] = ()
    names: tuple[str, ...] = ()
    seconds: np.ndarray | None = dataclasses.field(default=None, compare=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Sweep(Result):
    """A `Result` with one leading axis for each swept option, and the values along them.

    `runs[0, 3]` picks lanes by place and `runs.sel(...)` by value. Both give a `Sweep`.

    Attributes:
        axes: The values along each leading axis, by name and in order.
        settings: Each lane's value of every swept option, also after `best` has dropped its axis.
        seconds: The time for which each lane ran, over the number of lanes that ran with it.
            Compiling and second attempts are left out. None for a sweep under `jit`.
    """

    _stored: dict[str, jax.Array] = dataclasses.field(default_factory=dict)
    _grid: Grid = dataclasses.field(default=Grid(), metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.status)

    @property
    def settings(self) -> dict[str, NDArray]:
        return {axis.name: axis.read(self._stored[axis.name]) for axis in self._grid.swept}

    @property
    def axes(self) -> dict[str, NDArray]:
        names, settings = self._grid.names, self.settings
        if len(names) != len(self.shape):  # `vmap` or `jax.tree.map` has added or dropped some
            return {f"axis {number}": np.arange(size) for number, size in enumerate(self.shape)}
        return {
            name: settings[name][tuple(slice(None) if other == name else 0 for other in names)]
            for name in names
        }

    @property
    def seconds(self) -> np.ndarray | None:
        seconds = self._grid.seconds
        return seconds if seconds is not None and seconds.shape == self.shape else None

    def __getitem__(self, index: Place | tuple[Place, ...]) -> "Sweep":
        places, names = list(index) if isinstance(index, tuple) else [index], list(self.axes)
        at = next((at for at, place in enumerate(places) if place is ...), len(places))
        places[at : at + 1] = [slice(None)] * (len(names) - len(places) + (at < len(places)))
        if len(places) > len(names):
            raise IndexError(f"{len(places)} indices are too many for the axes {names}.")
        lanes: NDArray = self._lanes()
        for axis, place in reversed(list(enumerate(places))):
            if place is None or isinstance(place, str) or np.ndim(cast(int, place)) > 1:
                given = "a matrix" if np.ndim(cast(int, place)) else repr(place)
                raise TypeError(
                    f"An index is an integer, a slice or a vector, not {given}. To pick by "
                    "value, use sel; to pick by a mask, use to_frame."
                )
            lanes = (jax.numpy.asarray(lanes) if is_traced(place) else lanes)[
                (slice(None),) * axis + (place if isinstance(place, slice) else _vector(place),)
            ]
            if not isinstance(place, slice) and np.ndim(place) == 0:
                del names[axis]
        if lanes.size == 0:
            raise IndexError(f"{index!r} picks no lane.")
        return self._take(lanes, names)

    def sel(self, **values: object) -> "Sweep":
        """Pick lanes by value. One value drops its axis, and a list of them keeps it."""
        axes = self.axes
        for name in values:
            check_choice("axis", name, axes)
        return self[
            tuple(
                _find(name, axis, values[name]) if name in values else slice(None)
                for name, axis in axes.items()
            )
        ]

    def best(self, *names: str, by: str | None = None) -> "Sweep":
        """Keep the best lane along the named axes, judged by the median over any seeds.

        The best run is the first to converge, or else the one with the least final objective. A
        warning says when it lies at an edge of the grid. `settings` holds the values chosen.

        Args:
            *names: The axes to drop. The default is all but `method`, `seeds`, `l1` and `l2`.
            by: What to minimise instead: a metric's name, "objective", "gap" or "passes".
        """
        refuse_traced(self, "best reads the results' values, so call it outside jit and vmap.")
        axes = self.axes
        names = names or tuple(n for n in axes if n not in ("method", "seeds", *STRENGTHS))
        for name in names:
            check_choice("axis", name, axes)
            check_comparable(name, by)
        rivals = [name for name in axes if name in names]
        seeds = [name for name in axes if name == "seeds" and name not in names]
        kept = [name for name in axes if name not in (*rivals, *seeds)]
        lanes = self._lanes().transpose([list(axes).index(n) for n in (*kept, *rivals, *seeds)])
        lanes = lanes.reshape(*lanes.shape[: len(kept)], -1, len(axes["seeds"]) if seeds else 1)
        score = ranking.score(self._take(lanes, ()), by)
        hopeless = np.isinf(score.value).all(axis=-1).any()
        if hopeless:
            why = "none converged" if by == "passes" else "all failed"
            warn(f"Some choices of {rivals} had no run that could be ranked: {why}.")
        winners = np.take_along_axis(lanes, score.order()[..., :1, None], axis=-2)[..., 0, :]
        if not (hopeless and by == "passes"):
            ranking.warn_of_edges(self._edges(winners[..., 0], rivals, kept))
        left, order = [name for name in axes if name not in rivals], [*kept, *seeds]
        winners = winners if seeds else winners[..., 0]
        return self._take(winners.transpose([order.index(name) for name in left]), left)

    def to_frame(self) -> "pandas.DataFrame":
        """A pandas table with a row for each lane: its settings, its outcome and its metrics."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_frame needs pandas: run `pip install pandas`.") from error
        return pandas.DataFrame(self.columns())

    def columns(self) -> dict[str, np.ndarray]:
        """The columns of `to_frame`, as NumPy vectors."""
        refuse_traced(self, "A table needs the results' values, so make it outside jit and vmap.")
        words = np.array([status.name.lower() for status in Status], object)
        columns = {"method": np.full(self.shape, self.method, object), **self.settings}
        columns["status"] = words[np.asarray(self.status)]
        for name in ("converged", "passes", "objective", "gap"):
            columns[name] = getattr(self, name)
        if np.any(np.asarray(self.violation) > 0):
            columns["violation"] = self.violation
        if self.seconds is not None:
            columns["seconds"] = self.seconds
        # A diverged run returns its best point, and not its last.
        diverged = np.asarray(self.status)[..., None] == Status.DIVERGED
        its_own = np.asarray(self.trace.objective) == np.asarray(self.objective)[..., None]
        earlier = diverged & its_own.any(axis=-1, keepdims=True)
        checks = np.where(earlier, its_own.argmax(axis=-1, keepdims=True), -1)
        for name, column in self.trace.extras.items():
            final = np.take_along_axis(np.asarray(column), checks, axis=-1)
            columns[f"final {name}" if name in columns else name] = final
        return {name: np.ravel(np.asarray(column)) for name, column in columns.items()}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to one NumPy archive, with no pickle. `vrjax.load` reads it."""
        refuse_traced(self, "save needs the results' values, so call it outside jit and vmap.")
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(Result)}
        swept = [[axis.name, axis.labels, axis.exact] for axis in self._grid.swept]
        grid = {"swept": swept, "names": self._grid.names, "seconds": self.seconds}
        archive.write(path, {"result": fields, "settings": self._stored, "grid": grid})

    def __repr__(self) -> str:
        if not can_show(self, self.status):
            return super().__repr__()
        title, rows = self._display()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  ".join(map(str.rjust, row, widths)) for row in rows)
        return "\n".join([*title, *lines])

    def _repr_html_(self) -> str | None:
        if not can_show(self, self.status):
            return None
        title, rows = self._display()
        cells = (
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            for tag, row in zip(["th"] + ["td"] * _ROWS, rows, strict=False)
        )
        table = "".join(f"<tr>{row}</tr>" for row in cells)
        return f"<p>{'<br>'.join(map(html.escape, title))}</p><table>{table}</table>"

    def _display(self) -> tuple[list[str], list[list[str]]]:
        """A few lines, and a table of every lane or else of each method's best ones."""
        axes = ", ".join(f"{name} ({len(values)})" for name, values in self.axes.items())
        title, columns = [super().__repr__()] + [f"Axes: {axes}"] * bool(axes), self.columns()
        shown = np.arange(math.prod(self.shape))
        if len(shown) > _ROWS:
            order = ranking.score(self._take(shown[:, None], ())).order()
            methods = columns["method"][order]
            ranks = np.zeros(len(order), int)
            for method in set(methods):
                ranks[methods == method] = np.arange(np.sum(methods == method))
            title[-1] += f". The best {_ROWS} of {len(shown)} lanes, the methods taking turns:"
            shown = order[np.argsort(ranks, kind="stable")[:_ROWS]]
        names = [name for name in columns if name not in ("converged", "seconds")]

        def cell(name: str, value: object) -> str:
            if name in self._stored or not isinstance(value, np.floating):
                return text(value)
            return format(value, _FORMATS.get(name, ".4g"))

        return title, [names, *([cell(n, columns[n][lane]) for n in names] for lane in shown)]

    def _lanes(self) -> np.ndarray:
        return np.arange(math.prod(self.shape)).reshape(self.shape)

    def _take(self, lanes: NDArray, names: Sequence[str]) -> "Sweep":
        """The numbered lanes, in that arrangement. NumPy does it, to compile nothing."""
        rank, traced = len(self.shape), is_traced((self, lanes))

        def take(leaf: NDArray) -> NDArray:
            array = jax.numpy.asarray(leaf) if traced else np.asarray(leaf)
            taken = array.reshape(math.prod(self.shape), *array.shape[rank:])[lanes]
            return jax.device_put(taken) if isinstance(leaf, jax.Array) else taken

        seconds = None if self.seconds is None or traced else np.asarray(self.seconds.take(lanes))
        grid = Grid(self._grid.swept, tuple(n for n in names if n in self._stored), seconds)
        taken = dataclasses.replace(jax.tree.map(take, self), _grid=grid)
        if "method" not in self._stored or traced:
            return taken
        methods = dict.fromkeys(np.ravel(taken.settings["method"]))
        return dataclasses.replace(taken, method=", ".join(methods))

    def _edges(self, winners: np.ndarray, rivals: list[str], kept: list[str]) -> list[str]:
        axes, found = self.axes, []
        settings = {name: np.ravel(values) for name, values in self.settings.items()}
        for name in (name for name in rivals if name in settings and name != "seeds"):
            for lane in np.ravel(winners):
                value = settings[name][lane]
                if side := ranking.edge(name, np.asarray(axes[name]), value):
                    case = ", ".join(f"{other}={text(settings[other][lane])}" for other in kept)
                    found.append(
                        f"{name}={text(value)} is the {side}" + f" for {case}" * bool(case)
                    )
        return found


def check_comparable(name: str, by: str | None) -> None:
    """Refuse to choose a strength by the objective, which it changes."""
    if name in STRENGTHS and by is None:
        raise ValueError(
            f"Each {name} has an optimum of its own, so the objective cannot choose one. Record a "
            "held-out loss with metrics={'test': ...}, and choose with by='test'."
        )


def load(path: str | os.PathLike[str], *, like: object = None) -> Sweep:
    """Read the file that a sweep's `save` wrote. Nothing in it is run as code.

    Args:
        path: The file.
        like: Params of the sweep's problem. Arrays, dicts, lists and tuples need none. A class of
            your own comes back as a named tuple or a dict of its leaves, unless this is given.
    """
    content = archive.read(path)
    known = {field.name for field in dataclasses.fields(Result)}
    fields = {name: value for name, value in content["result"].items() if name in known}
    if like is not None:
        leaves, structure = jax.tree.leaves(fields["params"]), jax.tree.structure(like)
        if len(leaves) != len(jax.tree.leaves(like)):
            raise ValueError(f"like must have {len(leaves)} arrays, as the params in {path} do.")
        fields["params"] = jax.tree.unflatten(structure, leaves)
    swept, names, seconds = operator.itemgetter("swept", "names", "seconds")(content["grid"])
    grid = Grid(tuple(Axis(*axis) for axis in swept), names, seconds)
    runs = Sweep(**fields, _stored=content["settings"], _grid=grid)

    def place(leaf: np.ndarray) -> NDArray:
        """JAX would round float64 unless it is enabled."""
        return (
            jax.device_put(leaf)
            if jax.dtypes.canonicalize_dtype(leaf.dtype) == leaf.dtype
            else leaf
        )

    return jax.tree.map(place, runs)


def _vector(place: Place) -> NDArray:
    return cast(NDArray, place) if is_traced(place) else np.asarray(place)


def _find(name: str, axis: NDArray, wanted: object) -> int | list[int]:
    """The place of a value, or of each in a list. A number may differ by float32's rounding."""
    if isinstance(wanted, list | tuple | range) or getattr(wanted, "ndim", 0) == 1:
        return [cast(int, _find(name, axis, one)) for one in cast(Sequence[object], wanted)]
    refuse_traced((axis, wanted), f"sel needs to know the values of {name}: index by place.")
    label, values = label_of(wanted), axis.tolist()
    if label in values:
        return values.index(label)
    for place, value in enumerate(values):
        numbers = is_number(value) and is_number(label)
        if numbers and math.isclose(value, cast(float, label), rel_tol=1e-6):
            return place
    raise KeyError(f"No lane has {name}={label!r}. {suggestion(label, values)}")
