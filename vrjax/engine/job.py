"""One checked call of `solve`, as a pytree that can be compiled, vmapped and altered."""

import collections
import dataclasses
import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Concatenate, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from vrjax._checks import check_real
from vrjax._closures import Recent
from vrjax._tree import is_traced, stored
from vrjax._types import Key, NDArray, Params, Scalar
from vrjax.backend.compiling import Arguments, Output, Program, Tuning, shares_evenly
from vrjax.backend.frozen import calls_back, digest
from vrjax.backend.products import SHORT_PASS
from vrjax.engine import loop
from vrjax.engine.metrics import Metrics, read_metrics
from vrjax.engine.monitor import trace_length
from vrjax.engine.plan import Inputs, MethodLike, Options, Plan, make_plan
from vrjax.engine.result import Result
from vrjax.methods.feeding import FULL_GRADIENT_STAGE
from vrjax.methods.newton.hessian import num_params
from vrjax.methods.record import require
from vrjax.methods.stages import Stages
from vrjax.methods.stages.state import Bulk
from vrjax.problems.base import Problem
from vrjax.problems.finite_sum import FiniteSum
from vrjax.problems.glm import GLM
from vrjax.problems.second_opinion import may_lack_gap
from vrjax.problems.spread.sharded import lay_out
from vrjax.sampling.draws import key_data

MAX_PASSES = 1000
"""The default budget."""

TOL, FLOAT32_TOL = 1e-6, 1e-4
"""With no `tol`, a run aims at the first. In float32, one that gets no nearer meets the second."""

Kind = TypeVar("Kind", bound=Problem, covariant=True)
Given = TypeVar("Given", bound=Problem)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Job(Generic[Kind]):
    """Everything that a run depends on. Jobs that differ only in their leaves share a program."""

    problem: Kind
    params: Params | None
    inputs: Inputs
    key: NDArray
    limits: loop.Limits
    plan: Plan
    stage_length: int | None = dataclasses.field(default=None, metadata={"static": True})
    """The steps in a stage of the method, if that is fixed. It tells how large a step is."""
    bulk: Bulk | None = dataclasses.field(default=None, metadata={"static": True})
    """As the method's `Stages` declares it."""
    metrics: dict[str, Partial] = dataclasses.field(default_factory=dict)
    meaning: str = dataclasses.field(default="", metadata={"static": True})
    """For a method that runs the user's own code, a hash of what one step computes."""

    @property
    def pass_seconds(self) -> float:
        """A guess at the time of a pass, for want of a clock."""
        row_seconds = 1e-7 if self.stage_length in (1, FULL_GRADIENT_STAGE) else 1e-6
        return 2e-9 * self.problem.size + row_seconds * self.problem.num_examples + 2e-5

    def by(self, method: str, **options: object) -> "Job[Kind]":
        """The job for another built-in method."""
        plan, inputs = make_plan(self.problem, method, options)
        return dataclasses.replace(self, plan=plan, inputs=inputs).described()

    def described(self) -> "Job[Kind]":
        """The job, with what its method declares of itself."""
        stages = self.stages()
        length = stages.length if isinstance(stages.length, int) else None
        return dataclasses.replace(self, stage_length=length, bulk=stages.bulk)

    def with_start(self) -> "Job[Kind]":
        """The job with its default start written out, so that a warm start shares its program."""
        problem: Problem = self.problem
        if self.params is None and type(problem) is FiniteSum:
            return dataclasses.replace(self, params=problem.start)
        if self.params is None and type(problem) is GLM:
            zeros = jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), problem.params_shape())
            return dataclasses.replace(self, params=zeros)
        return self

    def tuning(self) -> Tuning:
        """How to compile it."""
        problem, length = self.problem, self.stage_length
        if length == FULL_GRADIENT_STAGE:
            return Tuning(long_turns=problem.size >= SHORT_PASS)
        if length == 1 and isinstance(problem, GLM) and (self.bulk or problem.penalty.separable):
            return newton_tuning(problem, self.bulk)
        # XLA prices a gather by the array that it reads, and would share out a few rows' worth.
        short = length is None or problem.size < SHORT_PASS * length
        return Tuning(one_thread=short, long_turns=not short and length != 1)

    def reaching(self, weakest: Problem) -> "Job[Kind]":
        """The job, for a program that will lower its strengths as far as that problem's."""
        plan = dataclasses.replace(self.plan, gapless=may_lack_gap(weakest))
        return dataclasses.replace(self, plan=plan)

    def stages(self) -> Stages:
        """The method, built on the problem."""
        stages = self.plan.stages(self.problem, self.inputs, self.key)
        return dataclasses.replace(stages, metrics=self.metrics)


def newton_tuning(problem: GLM, bulk: Bulk | None) -> Tuning:
    """How to compile a program that takes few steps, each with whole passes over the data."""
    n, p, size = problem.num_examples, num_params(problem), problem.size
    wide = problem.dtype == np.float64
    between_losses = size if bulk == "grams" else 5 * size  # the entries that a step reads
    threads = between_losses >= SHORT_PASS // 4 and (shares_evenly(n) or between_losses >= 50 * n)
    return Tuning(
        one_thread=not threads,
        fused_sums=wide or p <= 1 << 16,  # a gap's sums over the params are not taken in blocks
        grams=bulk == "grams" and (wide or p >= 100),
        few_turns=True,
        long_turns=bulk == "products" and threads,
        wide_vectors=wide,
    )


def make_job(
    problem: Given,
    method: MethodLike,
    options: Options,
    params: Params | None = None,
    tol: Scalar | None = None,
    max_passes: Scalar = MAX_PASSES,
    key: Key = None,
    check_every: Scalar | None = None,
    metrics: Metrics | None = None,
) -> Job[Given]:
    """Check the arguments of `solve`, before anything compiles."""
    require("solve", problem, ())
    fallback = FLOAT32_TOL if tol is None and problem.dtype != np.float64 else 0
    tol = TOL if tol is None else tol
    check_real("tol", tol)
    if not (isinstance(max_passes, float) and max_passes == np.inf):
        check_real("max_passes", max_passes)
    if check_every is not None:
        check_real("check_every", check_every, positive=True)

    def number(value: Scalar) -> NDArray:
        if is_traced(value):
            return jnp.asarray(value, problem.dtype)
        tiny = np.finfo(problem.dtype).tiny  # a tolerance must not round to 0, which means "none"
        return np.asarray(max(float(value), float(tiny)) if value else 0, problem.dtype)

    spacing = 0 if check_every is None else check_every
    limits = loop.Limits(*map(number, (tol, max_passes, spacing, fallback)))
    plan, inputs = make_plan(problem, method, options)
    params = None if params is None else problem.as_params(params)
    job = Job(problem, params, inputs, key_data(key), limits, plan).described()
    job = _recognised(job) if plan.opaque else job
    return dataclasses.replace(job, metrics=read_metrics(metrics, problem))


def _recognised(job: Job[Given]) -> Job[Given]:
    """Make a job that runs the user's code equal to those that compute the same, and to no other.

    A factory or a schedule may read a global that has changed since its program was compiled. And
    each `optax.adam(0.1)` is a new object, for which the first can stand if that keeps no data.
    """

    def step(job: Job[Problem], params: Params) -> object:
        stages = job.stages()
        optimiser = stages.transformation()
        state = optimiser.init(params)
        hooks = [
            hook(state.inner) for hook in (stages.latest, stages.dual, stages.diagnostics) if hook
        ]
        stage = stages.run and stages.advance(state, params, jnp.int32(1))
        return optimiser.update(None, state, params), stages.point(state, params), hooks, stage

    trace = jax.make_jaxpr(step)(job, job.problem.params_shape())
    light = sum(map(np.size, trace.consts)) <= 16 and not (is_traced(trace.consts) or trace.effects)
    plan = _recent_plans.like(job.plan) if light and not calls_back(trace) else job.plan
    return dataclasses.replace(job, plan=plan, meaning=digest(trace))


_recent_plans = Recent(8, Plan.recipe)


class JobProgram(Generic[Arguments, Output]):
    """A `Program` whose first argument is a job. `lanes` says that it is vmapped.

    JAX would keep each program for good, with all the data that a user's optimiser closes over. So
    a plan with such code gets a program of its own, which lasts only as long as that code does.
    """

    def __init__(
        self,
        function: Callable[Concatenate[Job, Arguments], Output],
        *,
        lanes: bool = False,
        static_argnames: Sequence[str] = (),
    ) -> None:
        def tuning(job: Job) -> Tuning:
            return job.tuning()._replace(lanes=lanes)

        def program() -> Program[..., Output]:
            anew = functools.wraps(function)(lambda *given, **named: function(*given, **named))
            return Program(anew, tuning, static_argnames)  # JAX's caches go with their function

        self._programs: dict[object, Program[..., Output]] = collections.defaultdict(program)

    def __call__(self, job: Job, *rest: Arguments.args, **named: Arguments.kwargs) -> Output:
        return self.of(job)(job.with_start(), *rest, **named)

    def plain(self, job: Job, *rest: Arguments.args, **named: Arguments.kwargs) -> Output:
        """As `jax.jit` would run it."""
        return self.of(job).plain(job, *rest, **named)

    def of(self, job: Job) -> Program[..., Output]:
        """The program for a job's plan."""
        code = job.plan.code()
        if code not in self._programs:
            for part in code:
                weakref.finalize(part(), self._programs.pop, code, None)
        return self._programs[code]


@JobProgram
def start(job: Job[Problem]) -> loop.Run:
    """A run that has done nothing yet."""
    return _laid_out(job, loop.start(job.stages(), job.params))


@JobProgram
def resume(job: Job[Problem], run: loop.Run, until: Scalar) -> tuple[loop.Run, Result]:
    """Go on to the first check after `until` passes. The result counts once the run has stopped."""
    run = _laid_out(job, loop.resume(job.stages(), run, job.limits, until))
    return run, _result(job, run)


@JobProgram
def attempt(job: Job[Problem], until: Scalar) -> tuple[Result, jax.Array]:
    """`start` and `resume` in one, keeping only the result and the length of its trace."""
    stages = job.stages()
    # The barrier keeps XLA from folding the start into the loop, which could change its rounding.
    run = stored(loop.start(stages, job.params))
    run = loop.resume(stages, run, job.limits, until)
    return _result(job, run), trace_length(run.monitor.checks, run.monitor.stride)


def run_whole(job: Job[Problem]) -> Result:
    """The whole run as one program."""
    stages = job.stages()
    run = loop.resume(stages, loop.start(stages, job.params), job.limits)
    return _result(job, run)


run_traced = JobProgram(run_whole).plain
"""`run_whole` for a caller's own `jit` or `vmap`, traced only once for each shape."""


def _result(job: Job[Problem], run: loop.Run) -> Result:
    result = loop.result_of(run.monitor, job.plan.name, job.limits)
    return lay_out(job.problem, result, per_example=False)


def _laid_out(job: Job[Problem], run: loop.Run) -> loop.Run:
    """Give a sharded run the same layout after every round, so that one program serves them all."""
    state, rest = lay_out(job.problem, run.state), lay_out(job.problem, run[1:], per_example=False)
    return loop.Run(state, *rest)
