"""The objective in extended precision, and a low point of it by a barrier method in NumPy."""

import numpy as np
import scipy.special

from experiments.benchmarks.stress.awkward import RADIUS


def deviance(problem, coef, intercept):
    """The objective less the loss's constant, and that constant."""
    live, long = problem.weights > 0, np.longdouble
    X, y, s = (a[live].astype(long) for a in (problem.X, problem.y, problem.weights))
    w = np.asarray(coef, long).reshape(X.shape[1], -1)
    z, loss, constant = X @ w + np.asarray(intercept, long), problem.kind.loss, 0 * y
    r, m = z[:, 0] - y, np.maximum(1 - y * z[:, 0], 0)
    if loss == "multinomial":
        z = z - z[np.arange(len(y)), y.astype(int)][:, None]
        z[np.arange(len(y)), y.astype(int)] = -np.inf
        terms = np.logaddexp(0, np.logaddexp.reduce(z, axis=1))
    elif loss in ("poisson", "gamma"):
        log = np.log(np.where(y > 0, y, 1))
        u = (z[:, 0] - log) * (1 if loss == "poisson" else -1)
        terms, constant = np.expm1(u) - u, log + 1
        if loss == "poisson":
            terms, constant = np.where(y > 0, y * terms, np.exp(z[:, 0])), y - y * log
    else:
        terms = {
            "squared": r**2 / 2,
            "huber": np.where(abs(r) < 1, r**2 / 2, abs(r) - 0.5),
            "logistic": np.logaddexp(0, -y * z[:, 0]),
            "squared_hinge": m**2,
            "smooth_hinge": np.where(m < 1, m**2 / 2, m - 0.5),
            "hinge": m,
        }[loss]
    norms = np.sqrt(np.sum(w.reshape(len(w) // 2, -1) ** 2, axis=1))
    penalty = (
        problem.l1 * abs(w).sum() + problem.l2 / 2 * np.sum(w**2) + problem.groups * norms.sum()
    )
    return s @ terms / s.sum() + penalty, s @ constant / s.sum()


def _rounded_abs(t, mu):
    """The value, slope and curvature of |t| under a logarithmic barrier of weight mu."""
    root = np.hypot(mu, t)
    return root - mu * np.log1p(root / mu), t / (mu + root), mu / (root * (mu + root))


def _loss(loss, y, z, mu):
    """Each row's value, gradient and Hessian in its margins."""
    if loss == "multinomial":
        p, own = scipy.special.softmax(z, axis=1), np.eye(3)[y.astype(int)]
        value = -np.sum(own * scipy.special.log_softmax(z, axis=1), axis=1)
        return value, p - own, p[:, :, None] * (np.eye(3) - p[:, None])
    z = z[:, 0]
    r, m, p = z - y, 1 - y * z, scipy.special.expit(-y * z)
    if loss == "hinge":
        value, slope, bend = _rounded_abs(m / 2, mu)
        parts = value + m / 2, -y * (slope + 1) / 2, bend / 4
    elif loss in ("huber", "smooth_hinge", "squared_hinge", "squared"):
        t, sign = (r, 1) if loss in ("huber", "squared") else (m, -y)
        high = np.inf if loss.startswith("squared") else 1
        pull, factor = (
            np.clip(t, 0 if "hinge" in loss else -high, high),
            1 + (loss == "squared_hinge"),
        )
        bend = np.where(pull == t, 1, 1e-3 / np.maximum(abs(t), 1) * min(mu, 1) ** 0.5)
        parts = factor * pull * (t - pull / 2), factor * sign * pull, factor * bend
    elif loss == "logistic":
        parts = np.logaddexp(0, -y * z), -y * p, p * (1 - p)
    else:
        u = (z - np.log(np.where(y > 0, y, 1))) * (1 if loss == "poisson" else -1)
        value = np.where(y > 0, np.expm1(u) - u, np.exp(z))
        parts = value, -np.expm1(u), np.exp(u)
        if loss == "poisson":
            parts = np.where(y > 0, y, 1) * value, np.exp(z) - y, np.exp(z)
    return parts[0], parts[1][:, None], parts[2][:, None, None]


def _penalty(problem, w, mu):
    """The value, gradient and Hessian, for the coefficients as one vector."""
    value, slope, bend = _rounded_abs(problem.l1 * w, mu)
    value, slope = value.sum() + problem.l2 / 2 * w @ w, problem.l1 * slope + problem.l2 * w
    hessian = np.diag(problem.l1**2 * bend + problem.l2)
    if problem.kind.penalty == "nonnegative":
        value, slope = value - mu * np.log(w).sum(), slope - mu / w
        hessian += np.diag(mu / w**2)
    if problem.kind.penalty == "ball":
        room = RADIUS**2 - w @ w
        value, slope = value - mu * np.log(room), slope + 2 * mu * w / room
        hessian += 2 * mu / room * (np.eye(len(w)) + 2 * np.outer(w, w) / room)
    for part in np.arange(len(w)).reshape(problem.X.shape[1] // 2, -1) if problem.groups else ():
        t = problem.groups * w[part]
        root = np.hypot(mu, np.linalg.norm(t))
        value += root - mu * np.log1p(root / mu)
        slope[part] += problem.groups * t / (mu + root)
        block = (np.eye(len(t)) - np.outer(t, t) / (root * (mu + root))) / (mu + root)
        hessian[np.ix_(part, part)] += problem.groups**2 * block
    return value, slope, hessian


def least_deviance(problem):
    """The lowest that damped Newton steps find as the barrier fades: at or above the optimum."""
    kind, live = problem.kind, problem.weights > 0
    X, y, s = problem.X[live], problem.y[live], problem.weights[live] / problem.weights.sum()
    K, d = 3 if kind.loss == "multinomial" else 1, X.shape[1]
    centre = (X[0] + s @ (X - X[0])) * kind.intercept
    A = np.column_stack([X - centre, np.ones(len(y)) * kind.intercept])
    x = np.zeros((d + 1, K))
    x[:d] = 1e-3 / (abs(A[:, :d]).max() + 1) * (kind.penalty == "nonnegative")
    if kind.intercept and kind.loss in ("squared", "huber", "poisson", "gamma"):
        x[d] = s @ y if kind.loss in ("squared", "huber") else np.log(s @ y)

    def model(x, mu):
        value, slope, bend = _loss(kind.loss, y, A @ x, mu)
        held = _penalty(problem, x[:d].ravel(), mu)
        return s @ value + held[0], slope, bend, held

    def reached(x):
        return deviance(problem, x[:d], x[d] - centre.astype(np.longdouble) @ x[:d])[0]

    least = mu = float(reached(x))
    for _ in range(24):
        mu = max(min(mu, float(least)) / 8, 1e-100)
        for _ in range(25):
            value, slope, bend, held = model(x, mu)
            gradient = (A.T @ (s[:, None] * slope)).ravel() + np.append(held[1], np.zeros(K))
            rows = (s[:, None, None] * bend)[:, None] * A[:, :, None, None]
            hessian = np.tensordot(rows, A, (0, 0)).swapaxes(2, 3).reshape(len(gradient), -1)
            hessian[: d * K, : d * K] += held[2]
            unit = 1 / np.sqrt(np.where(np.diag(hessian) > 0, np.diag(hessian), np.inf))
            scaled = unit[:, None] * hessian * unit + 1e-14 * np.eye(len(unit))
            try:
                step = -unit * np.linalg.solve(scaled, unit * gradient)
            except np.linalg.LinAlgError:  # the point so far still bounds the optimum from above
                break
            gain = -gradient @ step
            if not gain > 0.05 * mu:
                break
            moves = (x + step.reshape(x.shape) / 3**k for k in range(25))
            lower = next((m for m in moves if model(m, mu)[0] < value), None)
            if lower is None:
                break
            x = lower
        least = min(least, reached(x))
        if mu < 1e-12 * least:
            break
    return least
