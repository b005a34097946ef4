"""`certify`: a bracket on the optimal value at the start.

No policy beats the optimum, so rollouts bound it from below. From above it is bounded by a
closed form, by a planner's proof, or by a dual that is estimated on fresh samples.
"""

import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np

from dp_agents import Agent, Bounds, make_agent
from dp_agents.agent import AGENTS
from dp_envs import Problem, checks, make_env
from dp_envs.checks import Array
from dp_envs.problems.laws import Law
from evaluation import rollouts
from evaluation.duals import DUALS
from evaluation.estimators import Estimate, bracket, stream
from evaluation.policies import check_policy

EPISODES = 8192
# Random starts come in this many independent groups, each spread evenly over the start law.
_GROUPS = 32

_BRACKETS: weakref.WeakKeyDictionary[Problem, dict[Any, Bounds]] = weakref.WeakKeyDictionary()


def certify(
    agent: Any,
    env: Any,
    *,
    episodes: int = EPISODES,
    seed: int = 0,
    start: Any = None,
    confidence: float = 0.95,
    planners: Sequence[Agent] = (),
) -> Bounds:
    """Bracket the optimal value at the start, or its mean over the start law.

    Args:
        agent: the policy whose rollouts give the lower side; anything that `evaluate` takes.
        env: a problem or its environment, without wrappers.
        episodes: the samples behind each statistical side.
        start: the first state, without the time.
        confidence: the least probability that both sides hold.
        planners: further planned agents, whose bounds are used too.

    If no closed form is known and none of the agents is the problem's reference planner, that
    is planned with its defaults for the upper side.
    """
    check_policy(agent)
    episodes = checks.integer("episodes", episodes, least=2)
    seed = checks.integer("seed", seed, least=0)
    confidence = checks.number("confidence", confidence, above=0, below=1)
    problem = rollouts.simulated_problem(env)
    if problem is None:
        raise ValueError(
            f"env must be a dp-suite environment without wrappers, or a Problem, not {env!r}: "
            "a wrapper may change the optimum. Pass env.unwrapped to certify the problem beneath"
        )
    law = problem.start_at("start", start)
    checks.memory(f"{episodes} episodes", 24.0 * episodes * problem.dim, "Lower episodes.")
    x = _starts(law, episodes, seed)
    agents = _planned_for(problem, [agent, *planners])
    lower, upper = [_policy_value(agent, agents, problem, law, x, start, episodes, seed)], []
    if known := _known(problem, x):
        upper.append(known)
    else:
        agents += _references(problem, agents, seed)
        for dual in DUALS:
            if found := dual(problem, agents, law, episodes, seed):
                upper.append(found)
    for planner in agents:
        bounds = planner.bounds(problem.observe(0, x))
        for side, values, basis in (
            (lower, bounds.lower, bounds.lower_basis),
            (upper, bounds.upper, bounds.upper_basis),
        ):
            if basis.kind in ("exact", "proved") and np.isfinite(values).all():
                side.append(
                    _mean_over_starts(values, f"{planner.name}, {basis.source}", basis.kind)
                )
    return _consistent(lower, upper, confidence)


def reference_bracket(
    policies: Sequence[Any], problem: Problem, start: Any, seed: int, confidence: float
) -> Bounds:
    """Return the tightest bracket to be had. The best of the `policies` should come first."""
    law = problem.start_at("start", start)
    if known := _known(problem, _starts(law, EPISODES, seed)):
        return bracket([known], [known], confidence)
    agents = _planned_for(problem, policies)
    settings: dict[str, Any] = {"seed": seed, "start": start, "confidence": confidence}
    if not any(kind.is_reference(problem) for kind in AGENTS.values()):
        return certify(policies[0], problem, planners=agents, **settings)
    if given := [agent for agent in agents if agent.is_reference(problem)]:
        return certify(given[0], problem, planners=agents, **settings)
    # Other policies are measured again and again during training, against the same bracket.
    cache, key = (
        _BRACKETS.setdefault(problem, {}),
        (law.mean.tobytes(), start is None, seed, confidence),
    )
    if key not in cache:
        best, *others = _references(problem, [], seed)
        cache[key] = certify(best, problem, planners=others, **settings)
    return cache[key]


def certain(problem: Problem, start: Law) -> bool:
    """Whether one episode shows a deterministic policy's whole return."""
    return problem.deterministic and start.atoms == 1 and problem.horizon is not None


def _planned_for(problem: Problem, agents: Sequence[Any]) -> list[Agent]:
    """Keep the agents whose bounds are about this very problem, each once."""
    ours = (a for a in agents if isinstance(a, Agent) and a.problem.same_as(problem))
    return list(dict.fromkeys(ours))


def _references(problem: Problem, given: Sequence[Agent], seed: int) -> list[Agent]:
    if any(agent.is_reference(problem) for agent in given):
        return []
    names = [name for name, kind in AGENTS.items() if kind.is_reference(problem)]
    return [uninterrupted(make_agent(name, seed=seed).plan(problem)) for name in names]


def uninterrupted(agent: Agent) -> Agent:
    """Pass on a Ctrl-C that a planner absorbed to keep its work."""
    if agent.stats.get("stopped") == "interrupted":
        raise KeyboardInterrupt
    return agent


def _starts(law: Law, episodes: int, seed: int) -> Array:
    if law.atoms == 1:
        return law.mean[None]
    size = -(-episodes // _GROUPS)
    return np.vstack(
        [law.sample_evenly(stream(seed, "certify starts", i), size) for i in range(_GROUPS)]
    )


def _mean_over_starts(values: Array, source: str, kind: Any) -> Estimate:
    if len(values) == 1:
        return Estimate(float(values[0]), source, kind)
    return Estimate.of(values.reshape(_GROUPS, -1).mean(axis=1), f"{source}, at sampled starts")


def _known(problem: Problem, x: Array) -> Estimate | None:
    values = problem.optimal_value(problem.observe(0, x))
    return None if np.isnan(values).any() else _mean_over_starts(values, "closed form", "exact")


def _policy_value(
    agent: Any,
    agents: Sequence[Agent],
    problem: Problem,
    law: Law,
    x: Array,
    start: Any,
    episodes: int,
    seed: int,
) -> Estimate:
    source, once = "rollouts of the policy", certain(problem, law)
    n = 1 if once else len(x) if len(x) > 1 else episodes
    policy = rollouts.policy_for(agent, problem, x, seed)
    if policy.batched:
        rows = np.broadcast_to(x, (n, problem.dim))

        def first(i: int) -> Array:
            return rows[i * rollouts.BATCH : (i + 1) * rollouts.BATCH].copy()

        luck = agent._luck if any(agent is planner for planner in agents) else None
        runs = rollouts.simulate(policy, problem, first, n, seed, "certify", problem.discount, luck)
    else:
        runs = rollouts.step_through(agent, make_env(problem), start, n, seed, problem.discount)
    if once:  # whatever one episode earns can be earned, even if the policy rolled dice for it
        return Estimate(float(runs.returns[0]), "the policy's own return")
    samples = runs.returns if len(x) == 1 else runs.returns.reshape(_GROUPS, -1).mean(axis=1)
    return Estimate.of(samples, source, runs.tail)


def _consistent(lower: list[Estimate], upper: list[Estimate], confidence: float) -> Bounds:
    """Return the bracket, unless its sides cross by more than chance or rounding can explain."""
    sure = bracket(lower, upper, 1 - 1e-9)
    if sure.lower - sure.upper > 1e-7 * (abs(sure.lower) + abs(sure.upper)) + 1e-12:
        raise ValueError(
            f"The bounds contradict each other: {sure}. Something declared about the problem is "
            "false, such as a cost's convexity, a subgradient, or an initial bound"
        )
    found = bracket(lower, upper, confidence)
    # Sides that cross by chance are swapped, which only widens each.
    low, high = sorted((found.lower, found.upper))
    return Bounds(low, high, found.lower_basis, found.upper_basis)
