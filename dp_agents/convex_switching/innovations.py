"""Unbiased estimates of what a solution expects one step ahead.

The next state's value less this estimate has mean zero, however poor the solution. That makes it
both a control variate for rollouts and the penalty of the martingale dual.
"""

import functools

import numpy as np

from dp_agents.convex_switching.model import Solution
from dp_envs.checks import Array
from dp_envs.problems.laws import Law, Product
from dp_envs.problems.random_maps import RandomMap

_CHUNK = 2**15
_BITS = 30


def expected_values(
    solution: Solution, t: int, move: RandomMap, z: Array, draws: int, rng: np.random.Generator
) -> Array:
    """Estimate E V(t, mode, move(z, w)), independently for each row of `z`."""
    law, modes = solution.model.law, solution.model.modes
    count = int(min(law.atoms, draws))
    table = law.conditional_means(count) if law.atoms == count else None
    weights = np.full(count, 1 / count) if table is None else table.weights
    means, size = np.empty((modes, len(z))), max(1, _CHUNK // (count * modes))
    for first in range(0, len(z), size):
        rows = z[first : first + size, None]
        w = _draws(law, len(rows), count, rng) if table is None else table.points
        values = solution.values(t, move(rows, w).reshape(-1, z.shape[1]))
        means[:, first : first + size] = values.reshape(modes, len(rows), -1) @ weights
    return means


def _draws(law: Law, rows: int, count: int, rng: np.random.Generator) -> Array:
    if not isinstance(law, Product):
        return np.array([law.sample_evenly(rng, count) for _ in range(rows)])
    # A random digital shift makes each point uniform, and keeps the points evenly spread.
    cells = _net(law.dim, count) ^ rng.integers(2**_BITS, size=(rows, 1, law.dim))
    return law.quantile((cells + 0.5) * 2.0**-_BITS)


@functools.cache
def _net(dim: int, count: int) -> Array:
    from scipy.stats import qmc

    return (qmc.Sobol(dim, bits=_BITS, rng=0).random(count) * 2**_BITS).astype(np.int64)
