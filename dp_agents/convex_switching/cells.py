"""Exact expectations of piecewise affine functions of z′ = A(w)·z + B(w), in one dimension.

A and B are affine in w, so all that is needed is the probability of each cell between the
function's kinks, and the partial mean of w on it.
"""

import math

import numpy as np
from scipy.special import ndtr

from dp_agents.convex_switching.noise import Noise
from dp_envs.checks import Array
from dp_envs.problems.laws import Law, LogNormal, Normal, Uniform
from dp_envs.problems.switching import RandomMap

# Entries that are computed at once, to stay in the cache.
_BLOCK = 2**14
# Beyond so many deviations lies 1e-89. Leaving that out keeps slow subnormal numbers away.
_FAR = 20.0


def loads(move: RandomMap, z: Array) -> Array:
    """Return the coefficients of 1, w₁, w₂, … in z′, a row each."""
    return move.linear[:, 0] * z + move.offset


def moments(noise: Noise, move: RandomMap, z: Array, edges: Array) -> Array:
    """Return E[(1, w)ₖ; z′ in cell j] from each point zᵢ, indexed [k, i, j].

    The first cell lies below the first edge, and the last above the last.
    """
    table = np.zeros((len(move.matrices), len(z), len(edges) + 1))
    ends = np.concatenate([[-np.inf], edges, [np.inf]])
    size = max(1, _BLOCK // max(len(ends), len(noise.weights)))
    for first in range(0, len(z), size):
        part, load = table[:, first : first + size], loads(move, z[first : first + size])
        if len(noise.weights):
            _add_atoms(part, noise, load, edges)
        if noise.law is not None:
            with np.errstate(over="ignore", divide="ignore"):
                _add_continuous(part, noise, load, ends)
    return table


def mean_size(noise: Noise, move: RandomMap) -> tuple[float, bool]:
    """Return E|A|, and whether A can be negative."""
    only_linear = RandomMap(move.matrices * [1.0, 0.0])
    signed = move.linear[:, 0, 0] @ moments(noise, only_linear, np.ones(1), np.zeros(1))[:, 0]
    return float(signed[1] - signed[0]), bool(signed[0] < 0)


def _add_atoms(table: Array, noise: Noise, load: Array, edges: Array) -> None:
    _, n, width = table.shape
    terms = np.column_stack([np.ones(len(noise.points)), noise.points]).T
    cell = np.searchsorted(edges, load.T @ terms) + width * np.arange(n)[:, None]
    for part, term in zip(table, terms * noise.weights, strict=True):
        part += np.bincount(cell.ravel(), np.tile(term, n), n * width).reshape(n, width)


def _add_continuous(table: Array, noise: Noise, load: Array, ends: Array) -> None:
    law = noise.law
    assert law is not None
    if law.dim > 1:  # only the component of a normal vector along the loads moves z′
        assert isinstance(law, Normal)
        spread = load[1:] * law.std[:, None]
        size = np.maximum(np.linalg.norm(spread, axis=0), 1e-300)
        centre = load[0] + law.mean @ load[1:]
        mass, mean = _between(Normal(0.0, 1.0), (ends - centre[:, None]) / size[:, None])
        table[0] += mass
        table[1:] += law.mean[:, None, None] * mass
        table[1:] += (law.std[:, None] * spread / size)[:, :, None] * mean
        return
    scale = np.where(load[1] == 0, 1e-300, load[1])[:, None]
    w = (ends - load[0][:, None]) / scale
    pieces = [w]
    if noise.covered is not None:
        pieces = [np.minimum(w, noise.covered[0]), np.maximum(w, noise.covered[1])]
    for piece in pieces:
        for part, integral in zip(table, _between(law, piece), strict=True):
            part += integral if scale.min() > 0 else np.sign(scale) * integral


def _between(law: Law, w: Array) -> tuple[Array, Array]:
    """Integrate the density, and w times it, from each column of `w` to the next."""
    if isinstance(law, Uniform):
        w = np.clip(w, law.low, law.high)
        mass = np.diff(w) / (law.high - law.low)
        return mass, mass * (w[:, 1:] + w[:, :-1]) / 2
    if isinstance(law, LogNormal):
        d = (np.log(np.maximum(w, 0.0)) - law.log_mean) / law.log_std
        return _normal_mass(d), law.mean * _normal_mass(d - law.log_std)
    assert isinstance(law, Normal)
    d = np.clip((w - law.mean) / law.std, -_FAR, _FAR)
    mass = _normal_mass(d)
    return mass, law.mean * mass - law.std / math.sqrt(2 * math.pi) * np.diff(np.exp(-d * d / 2))


def _normal_mass(d: Array) -> Array:
    # Differences of the nearer tail keep their relative accuracy on both sides.
    tail = np.copysign(ndtr(np.maximum(-np.abs(d), -_FAR)), d)
    return -(np.diff(tail) + np.diff(np.signbit(d).view(np.int8)))
