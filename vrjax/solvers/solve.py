"""Run a method until its answer is certified."""

import functools
from typing import cast

from vrjax._types import Key, Params, Scalar
from vrjax.backend.meshes import in_any_mesh
from vrjax.backend.releases import may_be_captured, on_host
from vrjax.engine.checkpoint import Folder, saved_method
from vrjax.engine.implicit import detached, differentiable
from vrjax.engine.job import MAX_PASSES, Job, make_job, run_traced
from vrjax.engine.metrics import Metrics
from vrjax.engine.plan import MethodLike, is_auto, warn_if_built_on_another
from vrjax.engine.result import Result, warn_unless_converged
from vrjax.engine.rounds import run_job
from vrjax.problems.base import Problem
from vrjax.problems.glm import GLM
from vrjax.solvers.automatic.driver import run_automatic, unless_separable
from vrjax.solvers.shrinking.screened import rebuildable, run_masked, run_screened


@in_any_mesh
def solve(
    problem: Problem,
    method: MethodLike = "auto",
    params: Params | None = None,
    tol: Scalar | None = None,
    max_passes: Scalar = MAX_PASSES,
    key: Key = None,
    *,
    screening: bool = False,
    progress: bool = False,
    checkpoint: Folder | None = None,
    check_every: Scalar | None = None,
    metrics: Metrics | None = None,
    **options: object,
) -> Result:
    """Minimise a problem, and prove how near the answer is.

    It works under `jit`, `vmap` and `grad`. Outside them, a run that does not converge raises a
    `ConvergenceWarning` that says what to change. A second call with the same shapes and other
    numbers does not compile again.

    Args:
        problem: From `glm`, `finite_sum` or another of the problem builders.
        method: "auto", a name from `methods()`, a factory, or any optax transformation. The last
            is fed minibatch gradients of `batch_size` rows (32 by default), and `indices=`.
        params: Where to start. The default is the problem's own start: zero, for a `glm`.
        tol: Stop when `gap <= tol * |objective|` or, for a problem with no gap, when the relative
            stationarity is that small. 0 runs the whole budget. The default is 1e-6, or 1e-4 for a
            float32 run that can get no nearer; `result.tol` says which.
        max_passes: The budget, in example gradients over n.
        key: Seeds the method: a JAX key or an integer.
        screening: Whether to drop the variables that safe rules prove fixed, as the run goes.
        progress: Whether to show a bar.
        checkpoint: A folder in which the run saves itself, and from which it resumes.
        check_every: The passes between checks, for a method that takes no snapshots of its own.
            By default checks grow rarer as the run goes on.
        metrics: Functions of the params, by name. `trace.extras` holds their values at each check.
        **options: For the method's factory.

    Example:
        >>> import numpy as np, vrjax
        >>> X, y = np.array([[1.0, 0.0], [0.0, 2.0], [1.0, 1.0]]), np.array([0, 1, 1])
        >>> result = vrjax.solve(vrjax.glm(X, y, loss="logistic", l2=0.1), "saga", tol=1e-4)
        >>> bool(result.gap <= 1e-4 * result.objective)
        True
    """
    automatic = is_auto(method)
    if automatic and checkpoint is not None and saved_method(checkpoint) == "dasvrda":
        method = "dasvrda"  # earlier releases chose it for groups, and sharded or streamed rows
    warn_if_built_on_another(problem, method)
    job = make_job(problem, method, options, params, tol, max_passes, key, check_every, metrics)
    captured = checkpoint is None and may_be_captured(job)

    def as_asked(job: Job[Problem]) -> Result:
        if screening:
            return run_screened(rebuildable(job), progress=progress, checkpoint=checkpoint)
        return run_job(job, progress=progress, checkpoint=checkpoint)

    def run(job: Job[Problem]) -> Result:
        if captured or not on_host(job):
            if checkpoint is not None:
                raise ValueError(
                    "checkpoint cannot be used under jit or vmap, which write no files."
                )
            return run_masked(rebuildable(job)) if screening else run_traced(job)
        if automatic and not options:
            first = as_asked if screening or checkpoint is not None else None
            plain = functools.partial(run_job, progress=progress)
            result = run_automatic(plain, cast(Job[GLM], job), first)
        else:
            result = as_asked(job)
        result = unless_separable(job.problem, result, float(job.limits.tol))
        warn_unless_converged(result, detached(tol))
        return result

    return differentiable(run, job)
