"""Controlled jump processes in continuous time (Anselmi, Dufour and Prieto-Rumeau 2015, §2).

In state x under control u, cost accrues at the rate c(x, u) until a jump, which comes at the
rate q(x, u). Discounting at the rate α is the same in expectation as killing the process at
that rate. So one step is one sojourn, of an exponential length with rate q + α. It pays its
expected reward −c/(q + α), and ends the episode with probability α/(q + α). The expected
undiscounted return is then exactly the continuous-time objective, and no sojourn is endless.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from dp_envs import checks
from dp_envs.checks import Array
from dp_envs.problems.base import Problem, Step
from dp_envs.problems.laws import Uniform


class JumpProcess(Problem):
    """A discounted jump process, stepped from one jump to the next.

    Args:
        rate: `(x, u)` to the total jump rates.
        jump: `(x, u, uniforms)` to the states after a jump.
        cost_rate: `(x, u)` to the costs per unit of time.
        discount_rate: α.
        uniforms: how many uniform numbers `jump` takes per row.
        **common: the other arguments of `Problem`.
    """

    def __init__(
        self,
        *,
        rate: Callable[[Array, Array], Array],
        jump: Callable[[Array, Array, Array], Array],
        cost_rate: Callable[[Array, Array], Array],
        discount_rate: float,
        uniforms: int = 1,
        **common: Any,
    ) -> None:
        self.rate, self.jump, self.cost_rate = rate, jump, cost_rate
        self.discount_rate = checks.number("discount_rate", discount_rate, above=0)
        # The first two coordinates of the noise decide the killing and the sojourn.
        noise = Uniform(0.0, np.ones(2 + checks.integer("uniforms", uniforms, least=0)))
        super().__init__(
            transition=self._transition,
            reward=self._reward,
            ends=self._ends,
            noise=noise,
            **common,
        )

    def step(self, t: int, x: Array, u: Array, w: Array) -> Step:
        # As `Problem.step`, with the rate evaluated once.
        total = self.rate(x, u) + self.discount_rate
        killed = w[:, 0] * total <= self.discount_rate
        sojourn = np.log1p(-w[:, 1]) / (minus := -total)
        return self.jump(x, u, w[:, 2:]), self.cost_rate(x, u) / minus, killed, {"sojourn": sojourn}

    def _transition(self, t: int, x: Array, u: Array, w: Array) -> Array:
        return self.jump(x, u, w[:, 2:])

    def _reward(self, t: int, x: Array, u: Array) -> Array:
        return -self.cost_rate(x, u) / (self.rate(x, u) + self.discount_rate)

    def _ends(self, t: int, x: Array, u: Array, w: Array, y: Array) -> Array:
        return self.step(t, x, u, w)[2]
