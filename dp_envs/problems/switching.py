"""Convex switching problems (Yee 2018, §2).

The state is a continuous z and one of finitely many modes. Under action a the mode moves by a
Markov chain, and z by a random affine map

    z′ = (M[a, 0] + Σᵢ wᵢ·M[a, i + 1])·(z, 1).

Rewards are convex in z, so the optimal value is too.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from dp_envs import checks
from dp_envs.checks import Array
from dp_envs.problems.actions import Finite
from dp_envs.problems.base import Problem
from dp_envs.problems.laws import Law


class ConvexSwitching(Problem):
    """An option that is exercised once: a switching problem with one mode.

    Args:
        maps: the matrices M, of shape (actions, 1 + noise.dim, d, d + 1).
        stops: for each action, whether it ends the episode.
        payoff: `(z, actions)` to rewards that are convex in z.
        **common: the other arguments of `Problem`.
    """

    def __init__(
        self,
        *,
        maps: Any,
        stops: Any,
        payoff: Callable[[Array, Array], Array],
        noise: Law,
        **common: Any,
    ) -> None:
        self.stops = np.array(stops, dtype=bool)
        self.maps = checks.array("maps", maps, len(self.stops), 1 + noise.dim, None, None)
        self.payoff = payoff
        super().__init__(
            transition=self._transition,
            reward=self._reward,
            ends=self._ends,
            actions=Finite(len(self.stops)),
            noise=noise,
            stationary=True,
            **common,
        )

    def _transition(self, t: int, x: Array, u: Array, w: Array) -> Array:
        maps = self.maps[u]
        matrix = maps[:, 0] + np.einsum("nk,nkij->nij", w, maps[:, 1:])
        return np.vecdot(matrix[:, :, :-1], x[:, None]) + matrix[:, :, -1]

    def _reward(self, t: int, x: Array, u: Array) -> Array:
        return self.payoff(x, u)

    def _ends(self, t: int, x: Array, u: Array, w: Array, y: Array) -> Array:
        return self.stops[u]
