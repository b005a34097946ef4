"""`evaluate`: the return of a policy, and its regret."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from dp_agents import Agent, Bounds
from dp_agents.bounds import Basis
from dp_envs import Problem, checks, make_env
from dp_envs.checks import Array
from evaluation import rollouts
from evaluation.certificates import reference_bracket
from evaluation.estimators import Estimate, Interval, bracket
from evaluation.policies import check_policy

_NEVER_NEGATIVE = Basis("proved", "no policy beats the optimum")


@dataclasses.dataclass(eq=False, repr=False)
class Evaluation:
    """The discounted `returns` of a policy, their `mean`, and its `stderr` and interval `ci`."""

    returns: Array
    mean: float
    stderr: float
    ci: Interval
    confidence: float
    seconds_per_action: float
    _find_regret: Callable[[Callable[[], Bounds] | None], Bounds]
    """Takes a source for the optimum's bracket, should one be needed, or None for the usual."""

    @functools.cached_property
    def regret(self) -> Bounds:
        """The optimum less the policy's expected return.

        Where no closed form is known, the first use plans and certifies a reference agent.
        """
        return self._find_regret(None)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"regret": self.regret, "_find_regret": None}

    def __repr__(self) -> str:
        return (
            f"Evaluation(mean={self.mean:.6g}, ci=[{self.ci.lower:.6g}, {self.ci.upper:.6g}], "
            f"episodes={len(self.returns)})"
        )


def evaluate(
    agent: Any,
    env: Any,
    *,
    episodes: int = 1000,
    seed: int = 0,
    start: Any = None,
    discount: float | None = None,
    confidence: float = 0.95,
    optimum: Bounds | None = None,
) -> Evaluation:
    """Run a policy for exactly `episodes` episodes.

    Args:
        agent: a planned agent, anything with Stable-Baselines3's `predict`, or a function of the
            observation that keeps no state.
        env: a problem, or any Gymnasium environment. One that is wrapped or foreign is stepped
            through its own `step`, and has a regret only if `optimum` is given.
        start: the first state, without the time; by default it is drawn from the start law.
        discount: by default the problem's, or 1 for a foreign environment.
        optimum: a bracket to measure regret against, such as one from `certify`.
    """
    check_policy(agent)
    episodes, seed = checks.integer("episodes", episodes), checks.integer("seed", seed, least=0)
    confidence = checks.number("confidence", confidence, above=0, below=1)
    if not isinstance(optimum, Bounds | None):
        raise ValueError(f"optimum must be a Bounds, such as certify returns, not {optimum!r}")
    problem = rollouts.simulated_problem(env)
    if problem is None and not isinstance(env, gym.Env):
        raise ValueError(f"env must be a single Gymnasium environment or a Problem, not {env!r}")
    beneath = problem or getattr(env.unwrapped, "problem", None)
    own = beneath.discount if isinstance(beneath, Problem) else 1.0
    discount = own if discount is None else checks.number("discount", discount, above=0, most=1)

    if problem is None:
        runs = rollouts.step_through(agent, env, start, episodes, seed, discount)
        first = None
    else:
        law = problem.start_at("start", start)
        first = rollouts.starts(law, episodes, seed, "evaluate")
        policy = rollouts.policy_for(agent, problem, first(0), seed)
        if policy.batched:
            runs = rollouts.simulate(policy, problem, first, episodes, seed, "evaluate", discount)
        else:
            runs = rollouts.step_through(agent, make_env(problem), start, episodes, seed, discount)
            first = None
    estimate = Estimate.of(runs.returns, "rollouts", runs.tail)
    steady = estimate.stderr == 0 or (isinstance(agent, Agent) and agent.reseeded(seed) is agent)
    if problem and problem.deterministic and problem.horizon and law.atoms == 1 and steady:
        estimate = estimate._replace(kind="proved", stderr=0.0)

    def find_regret(source: Callable[[], Bounds] | None) -> Bounds:
        if optimum is not None:
            return regret_against(optimum, estimate, confidence)
        if problem is None or discount != own:
            return Bounds(lower=0.0, lower_basis=_NEVER_NEGATIVE)
        if first and (shortfalls := _shortfalls(problem, first, runs.returns)) is not None:
            # Pairing each return with the optimum at its own start removes the starts' spread.
            paired = Estimate.of(shortfalls, "the known optimum less rollouts", runs.tail)
            paired = paired._replace(kind=estimate.kind)
            return _non_negative(bracket([paired], [paired], confidence))
        level = (1 + confidence) / 2
        best = source() if source else reference_bracket([agent], problem, start, seed, level)
        return regret_against(best, estimate, confidence)

    return Evaluation(
        runs.returns,
        estimate.mean,
        estimate.stderr,
        estimate.interval(confidence),
        confidence,
        runs.acting_seconds / runs.steps,
        find_regret,
    )


def _shortfalls(problem: Problem, first: Callable[[int], Array], returns: Array) -> Array | None:
    if problem.optimum is None:
        return None
    batches = range(-(-len(returns) // rollouts.BATCH))
    shortfalls = np.concatenate([problem.optimum(0, first(i)) for i in batches]) - returns
    return None if np.isnan(shortfalls).any() else shortfalls


def regret_against(optimum: Bounds, returns: Estimate, confidence: float) -> Bounds:
    """Subtract a return from a bracket. The return is given the risk that the bracket leaves."""
    whole = (1 - confidence) / 2
    ends, bases = [], []
    for end, basis, side in (
        (optimum.lower, optimum.lower_basis, -1),
        (optimum.upper, optimum.upper_basis, 1),
    ):
        spent = 1 - basis.confidence
        risk = max(whole - spent, whole / 2) if returns.kind == "statistical" else 0.0
        ends.append(end - returns.mean + side * returns.margin(risk))
        kind: Any = "statistical" if spent + risk > 0 else "proved"
        found = Basis(kind, f"{basis.source}, less {returns.source}", 1 - spent - risk)
        bases.append(found if np.isfinite(ends[-1]) else Basis("absent"))
    return _non_negative(Bounds(ends[0], ends[1], *bases))


def _non_negative(regret: Bounds) -> Bounds:
    if regret.lower > 0:
        return regret
    return Bounds(0.0, max(regret.upper, 0.0), _NEVER_NEGATIVE, regret.upper_basis)
