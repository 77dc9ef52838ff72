"""Run the start, steps and finish of an algorithm, under its guard."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Generic, cast

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax._checks import warn
from vrjax._tree import branch, like, rarely
from vrjax._types import Key, Params, Rows, Scalar, Tree
from vrjax.backend.meshes import automatically
from vrjax.methods.pair import State, optax_pair
from vrjax.methods.reporting import eval_params
from vrjax.methods.stages import overflow
from vrjax.methods.stages.pace import Pace
from vrjax.methods.stages.state import Bulk, Draw, Point, Sampler, Setup, StagedState, Tick
from vrjax.methods.step_size import Guard, StepSize, Watch, empty_guard, new_watch, step_promise
from vrjax.problems.base import Evaluation, Problem, SumProblem, spread_rows
from vrjax.problems.interpolation import Multipliers
from vrjax.problems.spread.sharded import lay_out
from vrjax.sampling import draws
from vrjax.sampling.read_ahead import reads_ahead, run_in_blocks
from vrjax.sampling.rows import Minibatch, RowSampler, as_indices


def _unchanged(inner: State, params: Point, *unused: object) -> tuple[State, Point]:
    return inner, params


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Stages(Generic[State, Point]):
    """An algorithm. Building one must do no array work: that belongs in `prepare` and `init`.

    It is generic in the types of `inner` and of the params, on which its functions must agree.

    Attributes:
        name: For messages.
        problem: What it minimises.
        init: `(params, constants) -> inner`. If `inner` has a method `reported(params)`, that
            gives the point that the paper reports.
        start: `(inner, params, evaluation, tick) -> (inner, params)`. The evaluation is None
            unless `snapshot` is set. The first start must leave the params as they are, and no
            start may move the reported point.
        step: `(inner, params, minibatch, tick) -> (inner, params)`.
        finish: `(inner, params, tick) -> (inner, params)`.
        length: The number of steps in a stage, at least 1, or a function of `inner` that gives it.
        passes: `(inner, steps) ->` the example gradients, over n, that this stage has computed
            after that many steps, those of `start` included and the snapshot left out.
        snapshot: Whether a stage starts with an evaluation at the reported point. `solve` then
            certifies that point from the same pass.
        rows: A `RowSampler`; or None, and each minibatch is the whole problem.
        pick: `(inner, tick) -> indices`, for a method that chooses each step's rows itself. It may
            read only what no step changes, so that rows on disk can be fetched ahead of time.
        rate: From `step_size`; or None.
        key: The user's key.
        prepare: `() -> constants`, computed once.
        takes_gradients: False if the method's guarantee rests on its own sampling.
        needs_indices: False if a method with `rows` can use a gradient without knowing them.
        run: `(inner, params, steps, draw) -> (inner, params)`, a faster way to take the first
            `steps` steps of a stage, where `draw(step) -> (minibatch, tick)`.
        recover: `(inner, fresh, evaluation) -> inner`, if `init` alone is a poor way to go on from
            the point that a guard went back to. It may take the slopes that the evaluation lacks.
        latest: `inner ->` an evaluation at the reported point, for a method that takes one in
            `init` and keeps it current. `solve` then certifies after every stage, with no
            further pass.
        dual: `inner ->` a dual point for the problem's `certify`.
        diagnostics: `inner ->` a dict of scalars, for the trace's `extras`.
        metrics: The caller's functions of the reported point, for the same. `solve` sets them.
        bulk: What most of a step's time goes into, if it is one of those. It guides the compiler,
            and `solve` expects such steps, which are Newton's, to converge briskly.
        doubts: Whether the problem may lack a gap, so that `solve` must get a second opinion.
    """

    name: str
    problem: Problem
    init: Callable[[Point, Any], State]
    start: Callable[[State, Point, Any, Tick], tuple[State, Point]] = _unchanged
    step: Callable[[State, Point, Minibatch, Tick], tuple[State, Point]]
    finish: Callable[[State, Point, Tick], tuple[State, Point]] = _unchanged
    length: int | Callable[[State], Array]
    passes: Callable[[State, Array], Scalar]
    snapshot: bool = False
    rows: Sampler | None = None
    pick: Callable[[State, Tick], Array] | None = None
    rate: StepSize | None = None
    key: Key = None
    prepare: Callable[[], object] | None = None
    takes_gradients: bool = True
    needs_indices: bool = True
    run: Callable[[State, Point, Array, Draw], tuple[State, Point]] | None = None
    recover: Callable[[State, State, Any], State] | None = None
    latest: Callable[[State], Evaluation] | None = None
    dual: Callable[[State], Array | Multipliers] | None = None
    diagnostics: Callable[[State], dict[str, Array]] | None = None
    metrics: Mapping[str, Callable[[Params], Scalar]] = dataclasses.field(default_factory=dict)
    doubts: bool = False
    bulk: Bulk | None = None

    def transformation(self) -> optax.GradientTransformationExtraArgs:
        """The optax pair. Its `update` carries this object, for `solve` to find."""
        draws.key_data(self.key)

        def init(params: Params) -> StagedState[State]:
            start = self._checked(params)
            state = self.blank_state(start)
            evaluation = self.problem.evaluate(self.point(state, start)) if self.evaluates else None
            return self.begin(state, start, evaluation)[0]

        def update(
            updates: Params | None, state: StagedState[State], params: Any, indices: Rows | None
        ) -> tuple[Params, StagedState]:
            supplied = updates is not None or indices is not None
            if supplied and not self.takes_gradients:
                raise ValueError(
                    f"{self.name} rests on its own sampling, so it takes no gradients or indices: "
                    "call update(None, state, params)."
                )
            setup = state.setup
            if supplied and setup.evenness is not None and setup.base_rate is not None:
                rate = setup.base_rate * setup.evenness  # the caller has drawn uniformly
                state = state._replace(setup=setup._replace(base_rate=rate, table=None))

            def step(carry: tuple[StagedState[State], Point]) -> tuple[StagedState[State], Point]:
                state, x = carry[0], overflow.for_method(*carry)
                state, new = self._step(state, x, self._given_minibatch(state, x, updates, indices))
                return overflow.noting(state, optax.tree.sub(new, x)), new

            state, new = self._pace.once(step, (state, like(params, self.problem.params_shape())))
            state = state._replace(setup=setup)
            over = state.step >= self.stage_length(state)
            state, new = rarely(over, lambda carry: self._next_stage(*carry), (state, new))
            return like(optax.tree.sub(overflow.for_caller(state, new), params), params), state

        pair = self.pair(init, update)
        pair.update.stages = self  # type: ignore[attr-defined]
        return pair

    def pair(
        self,
        init: Callable[[Params], Tree],
        update: Callable[[Params | None, Tree, Params, Rows | None], tuple[Params, Tree]],
    ) -> optax.GradientTransformationExtraArgs:
        """An optax pair on the problem's params, which works inside any mesh of the user's."""

        def begin(params: Params) -> Tree:
            return automatically(init, params, like=(self.problem, params))

        def step(
            updates: Params | None, state: Tree, params: Params, **extra: object
        ) -> tuple[Params, Tree]:
            _check_updatable(self.name, params, self.problem.params_shape())
            given = updates, state, params, extra.get("indices")
            return automatically(update, *given, like=(self.problem, params))

        return optax_pair(self.name, begin, step, params_shape=self.problem.params_shape)

    @property
    def evaluates(self) -> bool:
        """Whether each stage starts with a pass over the data."""
        return self.snapshot or (self.rate is not None and self.rate.guarded)

    def blank_state(self, params: Point) -> StagedState[State]:
        """The state before the first stage has begun."""
        rate, dtype, zero = self.rate, self.problem.dtype, jnp.zeros((), jnp.int32)
        setup = Setup(
            draws.seed(self.key),
            rate.base().astype(dtype) if rate and rate.base else None,
            self.rows.prepare() if self.rows else None,
            self.prepare() if self.prepare else None,
            self.rows.evenness() if isinstance(self.rows, RowSampler) else None,
        )
        guard: Guard | Watch | None = None
        if rate and rate.watched:
            guard = new_watch(params, self._watched(params))
        if rate and rate.guarded:
            guard = empty_guard(jax.eval_shape(self.problem.evaluate, params))
        inner = self.init(params, setup.constants)
        passes = jnp.asarray(self.latest is not None, dtype)
        state = StagedState(inner, zero, zero, zero, passes, guard, setup)
        state = like(state, state)  # no weak types, which a first update would change
        return lay_out(self.problem, state)

    def point(self, state: StagedState[State], params: Point) -> Params:
        """The reported point, which is also where a snapshot is taken."""
        return self.problem.restore(eval_params(state.inner, params))

    def begin(
        self, state: StagedState[State], params: Point, evaluation: Evaluation | None
    ) -> tuple[StagedState[State], Point, Array]:
        """Start a stage. Also say whether the guard went back to an earlier snapshot for it."""
        inner, refused = state.inner, jnp.array(False)
        if isinstance(state.guard, Guard):
            assert evaluation is not None
            promise = step_promise(self.problem, evaluation, self.tick(state).learning_rate)
            guard, refused = state.guard.review(evaluation, state.stage == 0, promise)
            evaluation, state = guard.accepted, state._replace(guard=guard)
            inner, params = self._go_back(refused, state, params, evaluation.params, evaluation)
            if self.recover and evaluation.slopes is None:
                state = state._replace(passes=state.passes + refused)
        tick = self.tick(state, purpose=1)
        started = self.start(inner, params, evaluation if self.snapshot else None, tick)
        inner, params = like(started, (state.inner, params))
        return state._replace(inner=inner, passes=state.passes + self.evaluates), params, refused

    def advance(
        self, state: StagedState[State], params: Point, steps: Array
    ) -> tuple[StagedState[State], Point]:
        """Take the first `steps` steps of a stage that has begun."""

        def at(step: Array) -> StagedState[State]:
            return state._replace(step=step, count=state.count + step)

        def draw(step: Array) -> tuple[Minibatch, Tick]:
            return self.minibatch(at(step)), self.tick(at(step))

        def take_step(
            step: Array, batch: Minibatch, carry: tuple[State, Point]
        ) -> tuple[State, Point]:
            return like(self.step(carry[0], carry[1], batch, self.tick(at(step))), carry)

        def one_step(step: Array, carry: tuple[State, Point]) -> tuple[State, Point]:
            batch = self._next_minibatch(at(step)._replace(inner=carry[0]), carry[1])
            return take_step(step, batch, carry)

        carry = state.inner, params
        if self.run is not None:
            inner, params = like(self.run(*carry, steps, draw), carry)
        elif isinstance(self.rows, RowSampler) and reads_ahead(self.rows):
            inner, params = run_in_blocks(
                self.rows,
                state.setup.table,
                lambda k: self._indices(at(k)),
                take_step,
                steps,
                carry,
            )
        else:
            inner, params = self._pace.loop(steps, one_step, carry)
        return state._replace(inner=inner, step=steps, count=state.count + steps), params

    def end(self, state: StagedState[State], params: Point) -> tuple[StagedState[State], Point]:
        """Finish a stage whose steps are all taken."""
        finished = self.finish(state.inner, params, self.tick(state, purpose=2))
        inner, params = like(finished, (state.inner, params))
        stage, step, passes = state.stage + 1, state.step * 0, self.spent(state)
        state = state._replace(inner=inner, stage=stage, step=step, passes=passes)
        if isinstance(state.guard, Watch) and self.rate is not None:
            watch, refused = state.guard.review(params, self._watched(params))
            inner, params = self._go_back(refused, state, params, watch.accepted, None)
            passes += self.rate.watched / self.problem.num_examples
            state = state._replace(inner=inner, guard=like(watch, state.guard), passes=passes)
        return state, params

    def stage_length(self, state: StagedState[State]) -> Array:
        """The number of steps in the stage that has begun."""
        length = self.length(state.inner) if callable(self.length) else self.length
        return jnp.asarray(length, jnp.int32)

    def spent(self, state: StagedState[State]) -> Array:
        """The passes so far, those of the stage that has begun included."""
        steps = state.step.astype(state.passes.dtype)
        return jnp.asarray(state.passes + self.passes(state.inner, steps), state.passes.dtype)

    def tick(self, state: StagedState[State], purpose: int = 0) -> Tick:
        """What a function called now is told. Start and finish have purposes 1 and 2."""
        setup = state.setup
        rate: Any = None  # a method with no step size never reads it
        if self.rate is not None:
            rate = jnp.asarray(self.rate.schedule(state.count), self.problem.dtype)
            rate *= 1 if setup.base_rate is None else setup.base_rate
            rate *= 1 if state.guard is None else state.guard.caution
        seed = self._seed(state, purpose)
        return Tick(state.stage, state.step, state.count, rate, seed, setup.constants)

    def minibatch(self, state: StagedState[State]) -> Minibatch:
        """The rows that the next step draws."""
        if self.rows is None:
            return Minibatch(None, self._whole)
        if self.pick is None and isinstance(self.rows, RowSampler):
            return self.rows.sample(state.setup.table, self._seed(state, purpose=3))
        return self.rows.gather(state.setup.table, self._indices(state))

    @property
    def _whole(self) -> SumProblem:
        """A method on another kind of problem reads no batch that it did not draw."""
        return cast(SumProblem, self.problem)

    @property
    def _pace(self) -> Pace:
        return Pace(self.problem, self.rows)

    def _next_minibatch(self, state: StagedState[State], params: Point) -> Minibatch:
        """`minibatch`, for a loop of steps that may wait long for their rows."""
        read = state.inner, state.setup.table, params
        step = self._pace.ready(state.step, lambda k: self._indices(state._replace(step=k)), read)
        return self.minibatch(state._replace(step=step))

    def _watched(self, params: Params) -> Array:
        assert self.rate is not None
        rows = spread_rows(self.problem.num_examples, self.rate.watched)
        return self._whole.take(rows).objective(params)

    def _go_back(
        self,
        refused: Array,
        state: StagedState[State],
        params: Point,
        back: Params,
        evaluation: Evaluation | None,
    ) -> tuple[State, Point]:
        """If a stage was refused, begin again at an earlier point."""
        now = state.inner, params

        def choose() -> tuple[State, Point]:
            fresh = self.init(cast(Point, back), state.setup.constants)
            fresh = self.recover(state.inner, fresh, evaluation) if self.recover else fresh
            return optax.tree.where(refused, like((fresh, back), now), now)

        if evaluation is not None and self.recover is None:  # cheap beside the pass just taken
            return choose()
        return branch(refused, choose, lambda: now)

    def _indices(self, state: StagedState[State]) -> Array:
        if self.pick is not None:
            return self.pick(state.inner, self.tick(state, purpose=3))
        assert self.rows is not None
        return self.rows.draw(state.setup.table, self._seed(state, purpose=3))

    def _seed(self, state: StagedState[State], purpose: int) -> draws.Seed:
        return draws.fold(draws.fold(state.setup.seed, 4 * state.stage + purpose), state.step)

    def _step(
        self, state: StagedState[State], params: Point, batch: Minibatch
    ) -> tuple[StagedState[State], Point]:
        stepped = self.step(state.inner, params, batch, self.tick(state))
        inner, params = like(stepped, (state.inner, params))
        return state._replace(inner=inner, step=state.step + 1, count=state.count + 1), params

    def _next_stage(
        self, state: StagedState[State], params: Point
    ) -> tuple[StagedState[State], Point]:
        """End a stage and begin another, between two steps in a loop of the caller's."""
        (state, params), evaluate = self.end(state, params), self._pace.evaluate
        evaluation = evaluate(self.point(state, params)) if self.evaluates else None
        if isinstance(state.guard, Guard):
            assert evaluation is not None
            state = state._replace(guard=state.guard.renewed(evaluation.objective, evaluate))
        return self.begin(state, params, evaluation)[:2]

    def _checked(self, params: Params) -> Point:
        def masked(tree: Params) -> bool:
            return "MaskedNode" in str(jax.tree.structure(tree))

        if masked(params) and not masked(self.problem.params_shape()):
            raise ValueError(
                f"{self.name} evaluates the problem, so it must see all the params. Put "
                "optax.masked or optax.partition later in the chain, for instance after "
                "vrjax.svrg_gradient(problem)."
            )
        return cast(Point, self.problem.as_params(params))

    def _given_minibatch(
        self, state: StagedState[State], params: Point, grads: Params | None, indices: Rows | None
    ) -> Minibatch:
        if grads is None and indices is None:
            return self._next_minibatch(state, params)
        if indices is None:
            if self.rows is not None and self.needs_indices:
                raise ValueError(
                    f"{self.name} must know which rows the gradient came from: pass indices=rows, "
                    "or call update(None, state, params) to let it draw them."
                )
            return Minibatch(None, self._whole, grads)
        indices = as_indices(indices, self.problem.num_examples)
        if self.rows is None:
            return Minibatch(indices, self._whole.take(indices), grads)
        return self.rows.gather(state.setup.table, indices, grads)


def _check_updatable(name: str, params: Params, model: Params) -> None:
    """`init` converts the params that it is given, but `update` cannot change the caller's."""
    given, wanted = jax.tree.structure(params), jax.tree.structure(model)
    remedy = "Start from problem.initial_params(), or from problem.as_params(params)."
    if len({given, wanted}) > 1:
        raise ValueError(f"{name} needs params of the form {wanted}, not {given}. {remedy}")
    if not all(jnp.issubdtype(jnp.result_type(x), jnp.floating) for x in jax.tree.leaves(params)):
        warn(f"{name} was given integer params, whose updates lose their fractions. {remedy}")


def stages_of(transformation: optax.GradientTransformation) -> Stages | None:
    """The algorithm behind a transformation that `Stages` made; None for any other."""
    return getattr(transformation.update, "stages", None)
