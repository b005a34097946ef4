"""The cutting-plane planner: its options, its stopping rules and its bounds.

The optimal cost is convex, so it lies above a maximum of affine *cuts*. Each iteration follows
the policy that is greedy for the cuts, and then adds a cut at every state visited. A cut is
valid on the whole state space, whenever the run is stopped.
"""

import dataclasses
import math
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from dp_agents.agent import Agent
from dp_agents.bounds import Basis, Bounds
from dp_agents.cutting_plane import convexity
from dp_agents.cutting_plane.cuts import Cuts, subsolution
from dp_agents.cutting_plane.iteration import Iteration, make_sweeps, path_costs, path_length
from dp_agents.numerics.hamiltonian import best_control
from dp_envs import LinearConvex, MonotoneConvex, Problem, checks
from dp_envs.checks import Array
from dp_envs.problems.convex import Convex

_RELATIVE_GAP = 1e-9
# A gap that depends on chance is averaged over this many paths before it may stop the run.
_GAP_PATHS = 64
_MAX_ATOMS = 4096
_FIRST_DROP = 32


@dataclasses.dataclass(kw_only=True, eq=False)
class CuttingPlaneAgent(Agent):
    """Bet and Fischer's subsolutions, for linear-convex and monotone-convex problems.

    Args:
        iterations: the most iterations of one call of `plan`. Another call continues.
        batch: paths per iteration; by default 1, or up to 8 if paths are random and short.
        gap: stop once the policy is this near the bound; by default 1e-9 of the value.
        time_limit: stop after this many seconds.
        noise_points: noise with more values than this is replaced by conditional means.
        initial_bound: a value that the optimum exceeds in no state. A discounted problem needs
            one if its state cost has no floor.
        prune: whether to drop cuts that have fallen out of use.
    """

    iterations: int = 200
    batch: int | None = None
    gap: float | None = None
    time_limit: float | None = None
    noise_points: int = 32
    initial_bound: float | None = None
    prune: bool = True

    name = "cutting-plane"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._cuts: Cuts
        self.iterations = checks.integer("iterations", self.iterations)
        self.noise_points = checks.integer("noise_points", self.noise_points)
        self.prune = checks.flag("prune", self.prune)
        if self.batch is not None:
            self.batch = checks.integer("batch", self.batch)
        if self.gap is not None:
            self.gap = checks.number("gap", self.gap, least=0)
        if self.time_limit is not None:
            self.time_limit = checks.number("time_limit", self.time_limit, above=0)
        if self.initial_bound is not None:
            self.initial_bound = checks.number("initial_bound", self.initial_bound)

    @classmethod
    def missing(cls, problem: Problem) -> str | None:
        if not isinstance(problem, LinearConvex | MonotoneConvex):
            return "a convex optimal cost (a LinearConvex or MonotoneConvex problem)"
        coarsens = isinstance(problem, LinearConvex) or problem.convex_in_noise
        if not coarsens and problem.noise.atoms > _MAX_ATOMS:
            return f"noise with at most {_MAX_ATOMS} values, or a drift that is convex_in_noise"
        return None

    @classmethod
    def is_reference(cls, problem: Problem) -> bool:
        if not isinstance(problem, Convex) or cls.missing(problem):
            return False
        return problem.horizon is not None or problem.running_cost(0).floor > -math.inf

    @property
    def _convex(self) -> Convex:
        assert isinstance(self.problem, Convex)
        return self.problem

    def _plan(self) -> dict[str, Any]:
        problem = self._convex
        self._prepare()
        if self.initial_bound is not None:
            self._cuts.add_floor(-self.initial_bound)
        elif problem.horizon is None:
            self._cuts.add_floor(self._floor())
        return self._iterate([], [])

    def _resume(self) -> dict[str, Any]:
        self._cuts = self._cuts.copy()
        self._sweeps = make_sweeps(self._convex, self.noise_points)
        return self._iterate(list(self.stats["bound_history"]), list(self.stats["gap_history"]))

    def _prepare(self) -> None:
        problem = self._convex
        checks.memory(
            f"{self.noise_points} noise points",
            8.0 * min(self.noise_points, problem.noise.atoms) * (problem.dim + 4 * self.iterations),
            "Lower noise_points.",
        )
        self._sweeps = make_sweeps(problem, self.noise_points)
        self._cuts = Cuts(problem.dim, problem.horizon)

    def _floor(self) -> float:
        problem, control = self._convex, self._sweeps.control
        if problem.running_cost(0).floor == -math.inf:
            raise ValueError(
                "A discounted problem needs a bound to start from: give its state_cost a floor, "
                "or give initial_bound, a value that the optimum exceeds in no state"
            )
        least = best_control(
            control.radius,
            control.low,
            control.high,
            control.weight[0],
            control.linear[0],
            control.low.copy(),
        )
        return (problem.running_cost(0).floor + least + control.constant[0]) / (
            1 - problem.discount
        )

    def _iterate(self, bounds: list[float | None], gaps: list[float | None]) -> dict[str, Any]:
        problem, cuts = self._convex, self._cuts
        certain = problem.deterministic and problem.start.atoms == 1
        steps = path_length(problem)
        batch = self.batch or (1 if certain else min(max(200 // steps, 1), 8))
        self._require_memory(batch * (steps + 1))
        before = len(bounds)
        rng, checking = map(
            np.random.default_rng, np.random.SeedSequence([self.seed, before]).spawn(2)
        )
        witnesses = convexity.witnesses(problem, steps, checking)
        recent: list[float] = []
        values, stopped, deadline = None, "iterations", math.inf
        try:
            for done in range(self.iterations):
                iteration = Iteration(self._sweeps, cuts, problem.start.sample(rng, batch), rng)
                bound, gap = float(iteration.bound.mean()), float(iteration.gap.mean())
                recent = [*recent, gap][-(1 if certain else math.ceil(_GAP_PATHS / batch)) :]
                enough = certain or len(recent) * batch >= _GAP_PATHS
                if enough and self._closed(float(np.mean(recent)), bound):
                    stopped = "gap"
                    break
                values = iteration.cut(witnesses)
                witnesses = convexity.refresh(witnesses, iteration.paths.states, checking)
                del iteration  # its paths may be large
                bounds.append(-bound if math.isfinite(bound) else None)
                gaps.append(gap if math.isfinite(gap) else None)
                self._report((done + 1) / self.iterations)
                if done == 0 and self.time_limit:  # the clock starts once compiling is over
                    deadline = time.perf_counter() + self.time_limit
                if time.perf_counter() > deadline:
                    stopped = "time"
                    break
                if cuts.growth(batch * (steps + 1)) > 0.5 * checks.machine_memory():
                    stopped = "memory"
                    break
                count = len(bounds)
                if self.prune and count >= _FIRST_DROP and count & (count - 1) == 0:
                    cuts.drop_unused()
        except KeyboardInterrupt:
            stopped = "interrupted"
        self._confirm_initial_bound(values)
        return {
            "stopped": stopped,
            "iterations": len(bounds),
            "cuts": len(cuts),
            "gap": float(np.mean(recent)) if recent and np.isfinite(recent).all() else None,
            "bound_history": bounds,
            "gap_history": gaps,
        }

    def _closed(self, gap: float, bound: float) -> bool:
        # Residuals against coarsened noise say nothing of the gap under the real one.
        exact = self._sweeps.noise.atoms == self.problem.noise.atoms
        target = _RELATIVE_GAP * abs(bound) if self.gap is None else self.gap
        return exact and math.isfinite(gap) and gap <= target

    def _require_memory(self, rows: int) -> None:
        width = 8.0 * (2 * self.problem.dim + self._sweeps.rest.size + self.problem.noise.dim)
        checks.memory(
            f"The first ten iterations, of {rows} cuts each,",
            self._cuts.growth(rows * min(self.iterations, 10)) + rows * width,
            "Lower batch, or take fewer time steps.",
        )

    def _confirm_initial_bound(self, values: Array | None) -> None:
        """Refuse a claimed bound that the latest cuts still fall short of."""
        if self.initial_bound is None or values is None:
            return
        least = values[:, : path_length(self._convex)].min()
        if -least > self.initial_bound + 1e-9 * max(abs(least), abs(self.initial_bound)):
            raise ValueError(
                f"initial_bound={self.initial_bound:g} says that no value is higher, but a cut "
                f"finds {-least:g}. Raise initial_bound; if it is right, raise iterations"
            )

    def _actions(self, t: int, x: Array) -> Array:
        u = self._sweeps.lookahead(self._cuts, self._cuts.working_set(t + 1), t, x).controls
        return self.problem.actions.to_actions(x, u)

    def _values(self, t: int, x: Array) -> Array:
        cuts = self._cuts
        ahead = self._sweeps.lookahead(cuts, cuts.full_set(t + 1), t, x).lower
        own = self._convex.state_cost(t, x)
        return -np.maximum(own + ahead, subsolution(cuts.pool, cuts.full_set(t), x))

    def _bounds(self, t: int, x: Array) -> Bounds:
        problem, upper = self._convex, self._values(t, x)
        source = "cuts" if self.initial_bound is None else "cuts, given initial_bound"
        bounds = Bounds(upper=upper, upper_basis=Basis("proved", source))
        if not problem.deterministic or problem.horizon is None:
            return bounds
        steps = problem.horizon - t
        pieces = np.array_split(x, math.ceil(min(len(x), len(x) * steps * problem.dim / 1e7)))
        cuts = self._cuts.unmarked()
        costs = [
            path_costs(problem, t, self._sweeps.forward(cuts, t, piece, noise))
            for piece in pieces
            for noise in [np.tile(problem.noise.mean, (len(piece), steps, 1))]
        ]
        lower = -np.concatenate(costs)
        if (lower - upper > 1e-7 * (np.abs(lower) + np.abs(upper)) + 1e-12).any():
            raise ValueError(
                "The policy beats the cuts' bound, so a cost is not convex, a subgradient is "
                "wrong, or initial_bound is too low"
            )
        # Once the sides meet, rounding can cross them.
        return Bounds(
            np.minimum(lower, upper),
            np.maximum(lower, upper),
            Basis("proved", "the policy's own return"),
            bounds.upper_basis,
        )

    def _arrays(self) -> dict[str, Array]:
        return self._cuts.arrays()

    def _restore(self, arrays: Mapping[str, Array]) -> None:
        self._prepare()
        self._cuts.restore(arrays)
