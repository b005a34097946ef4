"""The best action of each of many states: a global search, then a local one.

The objective has kinks, so the local search uses no derivatives. It polls both ways along an
orthogonal frame and shortens its step where nothing is better. The frame turns from round to
round, since a fixed one stalls on a ridge that runs between its axes.
"""

import copy
from collections.abc import Callable
from typing import Self

import numpy as np

from dp_envs import Ball, Finite, checks
from dp_envs.checks import Array
from dp_envs.problems.actions import ActionSet

_DEFAULT_POINTS = (33, 49, 125)
_HALVINGS = 14


class Search:
    """The `candidates` that every state tries, and the refinement of the best of them."""

    def __init__(self, actions: ActionSet, points: int | None, seed: int) -> None:
        self._round = isinstance(actions, Ball)
        self._frames: list[Array] = []
        if isinstance(actions, Finite):
            self.candidates: Array = np.arange(actions.n)
            return
        (m,), rng = actions.shape, np.random.default_rng(seed)
        points = points or _DEFAULT_POINTS[min(m, 3) - 1]
        checks.memory(f"{points} action points", 100.0 * points * m, "Lower action_points.")
        each = int(points ** (1 / m) + 1e-9)
        if each >= 3:
            axes = np.meshgrid(*[np.linspace(-1, 1, each)] * m, indexing="ij")
            spread = np.stack(axes, axis=-1).reshape(-1, m)
        else:
            spread = np.vstack([np.zeros(m), rng.uniform(-1, 1, (points - 1, m))])
        spread = np.unique(self._admissible(spread), axis=0)
        # Of equally good candidates the first wins, so the gentlest come first.
        self.candidates = spread[np.argsort(np.vecdot(spread, spread), kind="stable")]
        self._step = 1 / max(each - 1, 2)
        for turn in range(_HALVINGS if m == 1 else 2 * _HALVINGS):
            frame = np.linalg.qr(rng.normal(size=(m, m)))[0] if turn % 2 else np.eye(m)
            self._frames.append(np.vstack([frame, -frame]))

    def shares(self, count: int) -> list[Self]:
        """Split the search into parts, each with its own candidates and length of step."""
        parts = [copy.copy(self) for _ in range(count)]
        for i, part in enumerate(parts):
            part.candidates, part._frames = self.candidates[i::count], self._frames[i::count]
            part._step = self._step / 2**i
        return parts

    @property
    def effort(self) -> int:
        """The actions that one state tries. A poll counts thrice, as its moves cannot be kept."""
        return len(self.candidates) + 3 * sum(map(len, self._frames))

    @property
    def width(self) -> int:
        """The most actions that one state tries at once."""
        return max(map(len, [self.candidates, *self._frames]))

    def best(
        self, scores: Array, score: Callable[[Array], Array], held: Array | None
    ) -> tuple[Array, Array]:
        """Return each state's best action and its score, given the `scores` of the candidates.

        `score` maps actions of shape (n, k, m) to shape (n, k). The result is no worse than the
        actions `held`: a search that lost what it once found would make policy iteration cycle.
        """
        rows, pick = np.arange(len(scores)), scores.argmax(axis=1)
        actions, best = self.candidates[pick], scores[rows, pick]
        if not self._frames:
            return actions, best
        if held is not None:
            kept = score(held[:, None])[:, 0]
            actions, best = np.where((kept > best)[:, None], held, actions), np.maximum(kept, best)
        step = np.full(len(rows), self._step)
        for frame in self._frames:
            polled = self._admissible(actions[:, None] + step[:, None, None] * frame)
            scores = score(polled)
            pick = scores.argmax(axis=1)
            better = scores[rows, pick] > best
            actions = np.where(better[:, None], polled[rows, pick], actions)
            best = np.where(better, scores[rows, pick], best)
            # On a line the peak is bracketed, so the step can be halved after a success too.
            step = np.where(better & (len(frame) > 2), step, step / 2)
        return actions, best

    def _admissible(self, actions: Array) -> Array:
        if self._round:
            return actions / np.maximum(np.sqrt(np.vecdot(actions, actions)), 1.0)[..., None]
        return np.minimum(np.maximum(actions, -1.0), 1.0)
