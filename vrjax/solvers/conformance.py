"""What every method must do. vrjax's own are held to the same checks as a user's."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping

import chex
import jax
import numpy as np
import optax

from vrjax._types import Key, Params
from vrjax.engine.job import make_job
from vrjax.engine.plan import MethodLike, make_plan, takes_problem
from vrjax.engine.result import Result, Status
from vrjax.engine.rounds import run_job
from vrjax.methods import optax_checks
from vrjax.methods.record import Method
from vrjax.methods.reporting import eval_params
from vrjax.problems.base import Problem
from vrjax.problems.glm import glm
from vrjax.solvers.sweep import sweep


@dataclasses.dataclass(frozen=True)
class Entrant:
    """A method on a problem.

    Attributes:
        budget: A few passes, which `steps` calls of `update` must cover.
    """

    method: MethodLike
    problem: Problem
    options: Mapping[str, object]
    budget: float = 4.5
    steps: int = 300

    def built(self, key: Key = 0) -> optax.GradientTransformationExtraArgs:
        """The optax pair that `solve` runs."""
        job = make_job(self.problem, self.method, dict(self.options), key=key)
        return job.stages().transformation()

    def solved(self, key: Key, passes: float | None = None) -> Result:
        """A run of its whole budget."""
        limits = 0.0, passes or self.budget
        return run_job(make_job(self.problem, self.method, dict(self.options), None, *limits, key))


def keeps_its_state(entrant: Entrant) -> None:
    """An update keeps the state's structure and dtypes, and its updates are like the params."""
    opt, params = entrant.built(), entrant.problem.params_shape()
    state = jax.eval_shape(opt.init, params)
    updates, after = jax.eval_shape(opt.update, None, state, params)
    chex.assert_trees_all_equal_structs(after, state)
    chex.assert_trees_all_equal_shapes_and_dtypes(after, state)
    chex.assert_trees_all_equal_shapes_and_dtypes(updates, params)


def makes_progress(entrant: Entrant) -> None:
    """200 passes remove half of the excess over the optimum. Noise may leave the rest."""
    result, problem = entrant.solved(0, 200), entrant.problem
    optimum = float(run_job(make_job(problem, "auto", {})).objective)
    before, after = float(result.trace.objective[0]) - optimum, float(result.objective) - optimum
    assert result.status != Status.DIVERGED, "it diverged"
    assert abs(after) <= 0.5 * abs(before), f"the excess went from {before:.3g} to {after:.3g}"


def counts_its_passes(entrant: Entrant) -> None:
    """Steps cost passes. Otherwise no budget would end a run."""
    opt, params = entrant.built(), entrant.problem.initial_params()
    stages = opt.update.stages  # type: ignore[attr-defined]

    def cost(params: Params) -> jax.Array:
        state = opt.init(params)
        return stages.spent(state._replace(step=stages.stage_length(state)))  # type: ignore[union-attr]

    assert jax.jit(cost)(params) > 0, "a whole stage costs no passes"


def equals_a_loop(entrant: Entrant) -> None:
    """The same key gives the same answer, which a plain loop over `update` passes through."""
    answer, opt = entrant.solved(3).params, entrant.built(3)
    chex.assert_trees_all_equal(answer, entrant.solved(jax.random.key(3)).params)

    def step(carry: tuple[optax.OptState, Params], _: None) -> tuple[object, jax.Array]:
        updates, state = opt.update(None, *carry)
        params = optax.apply_updates(carry[1], updates)
        apart = optax.tree.sub(eval_params(state, params), answer)
        return (state, params), optax.tree.norm(apart, ord="inf")

    def distances(params: Params) -> jax.Array:
        return jax.lax.scan(step, (opt.init(params), params), length=entrant.steps)[1]  # type: ignore[arg-type]

    nearest = np.min(jax.jit(distances)(entrant.problem.initial_params()))
    assert nearest < _room(entrant), (
        f"the loop comes no nearer to solve's answer than {nearest:.2g}"
    )


def equals_under_vmap(entrant: Entrant) -> None:
    """Each lane of a sweep is the run that `solve` makes alone."""
    limits = {"tol": 0, "max_passes": entrant.budget, **entrant.options}
    lanes = sweep(entrant.problem, entrant.method, seeds=[3, 4], **limits)  # type: ignore[arg-type]
    for place, key in enumerate([3, 4]):
        alone, lane = entrant.solved(key), lanes[place]
        chex.assert_trees_all_close(lane.params, alone.params, atol=_room(entrant))
        np.testing.assert_allclose(lane.passes, alone.passes, rtol=1e-6)


def _room(entrant: Entrant) -> float:
    return 1e-9 if entrant.problem.dtype == np.float64 else 1e-4


def check_method(method: MethodLike, problem: Problem | None = None, **options: object) -> None:
    """Run the conformance suite on a method, and raise an AssertionError that lists its failures.

    It must keep its state's types, count its passes, make progress, and give the same iterates in
    `solve`, in a plain loop and in a sweep. One that takes no problem must also pass the checks
    that optax applies to its own optimisers.

    Args:
        method: A registered name, a factory, or an optax transformation.
        problem: A small one that suits it. The default is a logistic regression with l2.
        **options: For the factory. One that needs a `learning_rate` gets 0.1 by default.
    """
    problem = _small_problem() if problem is None else problem
    found = make_plan(problem, method, options)[0].method
    factory = found.factory if isinstance(found, Method) else found
    ours = isinstance(found, Method) and found.built_in
    rate = inspect.signature(factory).parameters.get("learning_rate") if callable(factory) else None
    if rate is not None and rate.default is rate.empty and not ours:
        options.setdefault("learning_rate", 0.1)
    entrant = Entrant(method, problem, options)
    _require(entrant, [keeps_its_state, counts_its_passes])  # the rest cannot run without these
    _require(entrant, [makes_progress, equals_a_loop, equals_under_vmap])
    if rate is not None and callable(factory) and not ours and not takes_problem(factory, options):
        others = {k: v for k, v in options.items() if k not in ("learning_rate", "batch_size")}
        subject = optax_checks.Subject(lambda rate: factory(learning_rate=rate, **others))
        _require(subject, [*optax_checks.CHECKS.values()])


def _require(subject: object, checks: list[Callable[..., None]]) -> None:
    failures = []
    for check in checks:
        try:
            check(subject)
        except Exception as error:  # a faulty method may raise anything
            rule = inspect.cleandoc(check.__doc__ or "")
            failures.append(
                (f"{check.__name__}: {rule}\n    {type(error).__name__}: {error}", error)
            )
    if failures:
        report = "\n".join(text for text, _ in failures)
        raise AssertionError(f"The method fails these checks:\n{report}") from failures[0][1]


def _small_problem() -> Problem:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(48, 6)) / 2
    return glm(X, X @ np.arange(-2, 4) + rng.logistic(size=48) > 0, "logistic", l2=0.05)
