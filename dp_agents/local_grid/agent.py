"""Yang's operator (4.3), which converges whether or not the problem is convex. In rewards,

    (Tv)(x) = max over u of  r(x, u) + α·Σₛ weightₛ·(the best mixture of v at f(x, u, wₛ)),

where a mixture uses only the corners of the cell that holds the next state (4.4).
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from dp_agents.local_grid.search import Search
from dp_agents.numerics.grid_agent import GridAgent, Guarantee, Sweep
from dp_agents.numerics.node_mixture import Mixer
from dp_envs import Finite, Table, Uniform, checks
from dp_envs.checks import Array
from dp_envs.problems.jump import JumpProcess

# The most numbers kept from one sweep to the next.
_KEPT = 3e7
_FINEST = (2001, 201, 41, 11)
# Noise points for 1, 2 and more coordinates of noise.
_FINITE_POINTS, _CONTINUOUS_POINTS = (128, 144, 128), (32, 25, 32)
# With `confine`, leaving by one cell costs this much: any control that stays is better, and the
# search still has a slope towards one.
_FORBIDDEN = 1e100


class Moves(NamedTuple):
    """What k actions at each of n states lead to, under S noise points."""

    rewards: Array
    """Shape (n, k)."""
    weights: Array
    """Shape (n·k, S): the discounted probability of each noise point and of going on."""
    going: Any
    """An index to the flattened weights that are not zero."""
    positions: Array
    """The next state on the grid, for each of those."""


@dataclasses.dataclass(kw_only=True, eq=False)
class LocalGridAgent(GridAgent):
    """Yang's local operator, for any problem with a box for its planning domain.

    Args:
        nodes: per axis, or a list with a number for each; by default as many as take seconds.
        noise_points: noise with more values than this is replaced by a quadrature rule.
        tolerance: stop once the values are this near the fixed point, relative to the largest.
        sweeps: the most sweeps over the nodes, if there is no horizon.
        action_points: how many continuous actions the global search tries.
        confine: whether to rule out controls that can leave the domain, as the paper does.
            Otherwise a next state outside has the value of the nearest one inside.
    """

    action_points: int | None = None
    confine: bool = False

    name = "local-grid"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.confine = checks.flag("confine", self.confine)
        if self.action_points is not None:
            self.action_points = checks.integer("action_points", self.action_points)

    def guarantee(self, lipschitz: float | None = None) -> Guarantee:
        """Return the errors that Theorem 7 and Corollary 2 allow.

        `lipschitz` is that of the optimal value; by default it is estimated from the nodes.
        """
        lipschitz, diameter, total = self._error_terms(lipschitz)
        error = total * lipschitz * diameter if lipschitz * diameter else 0.0
        regret = 2 * total * error if error else 0.0
        return Guarantee(error, error, regret, lipschitz, diameter, "Theorem 7 and Corollary 2")

    def _prepare(self) -> None:
        problem, law = self.problem, self.problem.noise
        if isinstance(problem, JumpProcess):  # the killing and the sojourn are averaged exactly
            law = Uniform(0.0, np.ones(law.dim - 2)) if law.dim > 2 else Table(np.empty((1, 0)))
        self._search = Search(problem.actions, self.action_points, self.seed)
        points = _FINITE_POINTS if isinstance(problem.actions, Finite) else _CONTINUOUS_POINTS
        self._lay_out(law, points[min(law.dim, 3) - 1], self._search.tries, _FINEST)
        self._kept: dict[int, Moves] = {}

    def _plan(self) -> dict[str, Any]:
        stats = super()._plan()
        self._kept = {}
        return stats

    def _sweep(self, t: int, following: Array, previous: Sweep | None) -> Sweep:
        problem, states = self.problem, self._grid.states
        mixer = Mixer.within_cells(self._grid.counts, -following)
        numbers = len(states) * len(self._search.candidates) * self._noise.atoms * (problem.dim + 2)
        parts = []
        for rows in self._blocks(len(states), self._search.width):
            x = states[rows]
            moves = self._kept.get(rows.start) or self._candidate_moves(t, x)
            if problem.stationary and numbers <= _KEPT:
                self._kept[rows.start] = moves
            parts.append(self._best(t, x, moves, mixer))
        actions, values = (np.concatenate(part) for part in zip(*parts, strict=True))
        if self.confine and values.min() < -1e-10 * _FORBIDDEN:
            raise self._trapped(t, states[values.argmin()], "set confine=False")
        if problem.horizon:
            return Sweep(values, actions)
        if previous is not None and not isinstance(problem.actions, Finite):
            # A search can miss what it found before, and policy iteration would then cycle.
            held = self._scores(self._moves(t, states, previous.actions[:, None]), mixer)[:, 0]
            actions = np.where((held > values)[:, None], previous.actions, actions)
            values = np.maximum(held, values)
        moves = self._moves(t, states, actions[:, None])
        _, found, portions = mixer.mix(moves.positions, keep=True)
        nodes = np.zeros((moves.weights.size, problem.dim + 1), dtype=np.int64)
        shares = np.zeros(nodes.shape)
        nodes[moves.going], shares[moves.going] = found, portions
        shares *= moves.weights.reshape(-1, 1)
        chain = self._chain(nodes.reshape(len(states), -1), shares)
        return Sweep(values, actions, moves.rewards[:, 0], chain)

    def _candidate_moves(self, t: int, x: Array) -> Moves:
        candidates = self._search.candidates
        return self._moves(t, x, np.broadcast_to(candidates, (len(x), *candidates.shape)))

    def _best(self, t: int, x: Array, moves: Moves, mixer: Mixer) -> tuple[Array, Array]:
        return self._search.best(
            self._scores(moves, mixer), lambda tried: self._scores(self._moves(t, x, tried), mixer)
        )

    def _moves(self, t: int, states: Array, actions: Array) -> Moves:
        """Call the model for `actions` of shape (n, k), or (n, k, m) if they are continuous."""
        problem, noise, (n, k) = self.problem, self._noise, actions.shape[:2]
        x, count = states.repeat(k, axis=0), len(noise.weights)
        u = problem.actions.to_controls(x, actions.reshape(n * k, *problem.actions.shape))
        rewards = np.asarray(problem.reward(t, x, u), dtype=float).reshape(n, k)
        xs, us = (x, u) if count == 1 else (x.repeat(count, axis=0), u.repeat(count, axis=0))
        w = np.tile(noise.points, (n * k, 1))
        weights = np.broadcast_to(problem.discount * noise.weights, (n * k, count))
        if isinstance(problem, JumpProcess):
            y, rate = problem.jump(xs, us, w), problem.rate(x, u)
            weights = weights * (rate / (rate + problem.discount_rate))[:, None]
        else:
            y = problem.transition(t, xs, us, w)
            if problem.ends is not None:
                weights = np.where(problem.ends(t, xs, us, w, y).reshape(-1, count), 0.0, weights)
        going: Any = slice(None)
        if problem.ends is not None:
            going = np.flatnonzero(weights)
        positions = np.ascontiguousarray(self._grid.positions(y[going]))
        if not np.isfinite(rewards.sum() + positions.sum()):
            self._require_finite(rewards, states)
            self._require_finite(positions, xs[going])
        if self.confine:
            beyond = np.zeros(weights.size)
            beyond[going] = np.maximum(-positions, positions + 1 - self._grid.counts).max(axis=1)
            beyond = beyond.reshape(n, k, count).max(axis=2)
            rewards = np.where(beyond > 1e-9, -_FORBIDDEN * beyond, rewards)
        return Moves(rewards, weights, going, positions)

    def _scores(self, moves: Moves, mixer: Mixer) -> Array:
        ahead = np.zeros(moves.weights.size)
        ahead[moves.going] = mixer.mix(moves.positions)[0]
        expected = np.einsum("ij,ij->i", ahead.reshape(moves.weights.shape), moves.weights)
        return moves.rewards - expected.reshape(moves.rewards.shape)

    def _lookahead(self, t: int, x: Array) -> tuple[Array, Array]:
        mixer = Mixer.within_cells(self._grid.counts, -self._following(t))
        parts = [
            self._best(t, x[rows], self._candidate_moves(t, x[rows]), mixer)
            for rows in self._blocks(len(x), self._search.width)
        ]
        actions, values = (np.concatenate(part) for part in zip(*parts, strict=True))
        return actions, values

    def _seen_from(self, x: Array) -> Array:
        # Far outside, all controls would seem to lead to the same node, and none to lead back.
        finite = isinstance(self.problem.actions, Finite)
        return x if finite and not self.confine else self._grid.project(x)

    def _actions(self, t: int, x: Array) -> Array:
        return self._emitted(x, self._lookahead(t, self._seen_from(x))[0])

    def _values(self, t: int, x: Array) -> Array:
        values = self._lookahead(t, self._seen_from(x))[1]
        if self.confine and (stuck := values < -1e-10 * _FORBIDDEN).any():
            values[stuck] = self._lookahead(t, self._grid.nearest(x[stuck]))[1]
        return values
