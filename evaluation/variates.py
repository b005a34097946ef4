"""Control variates: what the noise added to an episode's return, to be taken off again.

For any function V, let z(w) be a step's reward plus the discounted V of the next state. Then
z(w) − E z has mean zero, whatever the policy, and sums to nearly all of the return's spread if V
is near the policy's value. E z is a sum if the noise has few values. Otherwise it is estimated
from stratified draws that are independent of w and of other episodes, which keeps the mean zero.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from dp_agents import Agent
from dp_envs import Problem, Table
from dp_envs.checks import Array
from dp_envs.problems.laws import Law, Product

Luck = Callable[[int, Array, Array, Array], Array]
"""From (t, x, u, w) to a number of mean zero per row, in rewards of the next step."""

Value = Callable[[int, Array], Array]

_DRAWS = 32
# Rows handed to the model at once.
_ROWS = 16_384


def variate(problem: Problem, planners: Sequence[Agent], rng: np.random.Generator) -> Luck | None:
    """Return the control variate of the first planner that offers one."""
    if problem.deterministic:
        return None
    x = problem.start.sample(rng, 1)
    u = problem.actions.to_controls(x, problem.actions.sample(rng, 1))
    for planner in planners:
        if planner._luck(0, x, u, problem.noise.sample(rng, 1)) is not None:
            return planner._luck  # type: ignore[return-value]
        if planner._guide(0, x) is not None:
            return martingale(problem, planner._guide, rng)  # type: ignore[arg-type]
    return None


def martingale(problem: Problem, value: Value, rng: np.random.Generator) -> Luck:
    def outcome(t: int, x: Array, u: Array, w: Array) -> Array:
        y, reward, ended, _ = problem.step(t, x, u, w)
        ahead, following = np.zeros(len(x)), 0 if problem.horizon is None else t + 1
        if not ended.all():
            ahead[~ended] = value(following, np.ascontiguousarray(y[~ended]))
        return reward / problem.discount + np.where(np.isfinite(ahead), ahead, 0.0)

    def luck(t: int, x: Array, u: Array, w: Array) -> Array:
        fortune = outcome(t, x, u, w)
        for rows, weights, draws in _draws(problem.noise, len(x), rng):
            states, controls = (part[rows].repeat(len(weights), axis=0) for part in (x, u))
            fortune[rows] -= outcome(t, states, controls, draws).reshape(-1, len(weights)) @ weights
        return fortune

    return luck


def _draws(noise: Law, n: int, rng: np.random.Generator) -> Iterator[tuple[slice, Array, Array]]:
    """Yield rows, weights, and for each of the rows as many values of the noise."""
    exact = noise.conditional_means(_DRAWS) if noise.atoms <= _DRAWS else None
    weights = np.full(_DRAWS, 1 / _DRAWS) if exact is None else exact.weights
    size = _ROWS // len(weights)
    for first in range(0, n, size):
        count = min(size, n - first)
        draws = np.tile(exact.points, (count, 1)) if exact else _stratified(noise, count, rng)
        yield slice(first, first + count), weights, draws


def _stratified(noise: Law, n: int, rng: np.random.Generator) -> Array:
    if isinstance(noise, Product):
        return noise.quantile(_levels(noise.dim, n, rng))
    if isinstance(noise, Table):
        order = np.argsort(noise.points[:, np.diag(noise.covariance).argmax()])
        edges = np.cumsum(noise.weights[order])[:-1]
        return noise.points[order[np.searchsorted(edges, _levels(1, n, rng)[:, 0], side="right")]]
    return noise.sample(rng, n * _DRAWS)


def _levels(dim: int, n: int, rng: np.random.Generator) -> Array:
    """Return `n` Sobol nets, each shifted and jittered by itself so that every point is uniform."""
    from scipy.stats import qmc

    net = (qmc.Sobol(dim, scramble=False).random(_DRAWS) * _DRAWS).astype(int)
    cells = net ^ rng.integers(_DRAWS, size=(n, 1, dim))
    levels = (cells + rng.random(cells.shape)) / _DRAWS
    return np.clip(levels.reshape(-1, dim), 2.0**-53, 1 - 2.0**-53)
