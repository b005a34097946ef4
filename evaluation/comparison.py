"""`compare`: several agents on several environments, with the same luck for all."""

import copy
import dataclasses
import itertools
import json
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym

from dp_agents import Agent, Bounds, files, make_agent
from dp_agents.agent import AGENTS, fitting
from dp_envs import Problem, checks
from dp_envs.env import problem_of
from dp_envs.registry import make_problem
from evaluation import rollouts
from evaluation.certificates import reference_bracket, uninterrupted
from evaluation.estimators import Estimate, Interval
from evaluation.evaluator import Evaluation, evaluate
from evaluation.policies import check_policy
from evaluation.tables import Table, as_text, seconds

FORMAT = "dp-suite comparison"
VERSION = 1

Progress = Callable[[str, float], None]


@dataclasses.dataclass(frozen=True)
class Row:
    """One agent on one environment. `planning_seconds` leaves out compiling."""

    env: str
    agent: str
    mean: float
    stderr: float
    ci: Interval
    regret: Bounds
    planning_seconds: float | None
    compile_seconds: float | None
    seconds_per_action: float
    options: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Difference:
    """The return of `first` less that of `second`, episode by episode."""

    env: str
    first: str
    second: str
    mean: float
    ci: Interval


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` found. Printing it gives one table per environment."""

    rows: list[Row]
    differences: list[Difference]
    optima: dict[str, Bounds]
    skipped: dict[str, dict[str, str]]
    """By environment and agent, what a misfit needed."""
    settings: dict[str, Any]

    def row(self, env: str, agent: str) -> Row:
        here = {r.agent: r for r in self.rows if r.env == env}
        checks.choice("environment", env, self.optima)
        return here[checks.choice("agent", agent, here)]

    def difference(self, env: str, first: str, second: str) -> Difference:
        self.row(env, first), self.row(env, second)
        for found in self.differences:
            if (found.env, found.first, found.second) == (env, first, second):
                return found
            if (found.env, found.first, found.second) == (env, second, first):
                ci = Interval(-found.ci.upper, -found.ci.lower)
                return Difference(env, first, second, -found.mean, ci)
        return Difference(env, first, second, 0.0, Interval(0.0, 0.0))

    def tables(self) -> list[Table]:
        return [self._table(env) for env in self.optima]

    def _table(self, env: str) -> Table:
        rows = sorted((r for r in self.rows if r.env == env), key=lambda r: -r.mean)
        level, best = f"{100 * self.settings['confidence']:g}%", rows[0].agent
        cells = [
            [
                row.agent,
                f"{row.mean:.6g} ± {row.ci.upper - row.mean:.2g}",
                row.regret.rounded(4),
                "" if row.agent == best else f"{gap.mean:.4g} ± {gap.ci.upper - gap.mean:.2g}",
                seconds(row.planning_seconds),
                seconds(row.seconds_per_action),
            ]
            for row in rows
            for gap in [self.difference(env, best, row.agent)]
        ]
        notes = [f"Optimum: {self.optima[env]}"]
        notes += [
            f"{row.agent} also spent {seconds(row.compile_seconds)} compiling."
            for row in rows
            if (row.compile_seconds or 0) > 1
        ]
        notes += [f"{name} skipped: it needs {need}." for name, need in self.skipped[env].items()]
        columns = ["agent", "return", "regret", "behind best", "planning", "per action"]
        title = f"{env}: {self.settings['episodes']} episodes, {level} intervals"
        return Table(title, columns, cells, notes)

    def __repr__(self) -> str:
        return as_text(self.tables())

    def to_json(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "version": VERSION,
            "settings": self.settings,
            "rows": [vars(row) | {"regret": row.regret.to_json()} for row in self.rows],
            "differences": [vars(difference) for difference in self.differences],
            "optima": {env: bounds.to_json() for env, bounds in self.optima.items()},
            "skipped": self.skipped,
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        text = json.dumps(self.to_json(), indent=1, default=repr)
        with files.replacing(path) as file:
            file.write(f"{text}\n".encode())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Comparison":
        content = Path(path).read_bytes()
        with files.reading(path, FORMAT):
            data = json.loads(content)
        files.check_version(path, data, FORMAT, VERSION)
        with files.reading(path, FORMAT):
            return cls(
                [
                    Row(
                        **row
                        | {"ci": Interval(*row["ci"]), "regret": Bounds.from_json(row["regret"])}
                    )
                    for row in data["rows"]
                ],
                [Difference(**d | {"ci": Interval(*d["ci"])}) for d in data["differences"]],
                {env: Bounds.from_json(bounds) for env, bounds in data["optima"].items()},
                data["skipped"],
                data["settings"],
            )


def compare(
    envs: Any,
    agents: Any = None,
    *,
    episodes: int = 1000,
    seed: int = 0,
    confidence: float = 0.95,
    progress: Progress | None = None,
) -> Comparison:
    """Plan and evaluate every agent on every environment that it fits.

    Args:
        envs: ids, environments or problems, in a list or in a dict by label.
        agents: names, agents or anything else that `evaluate` takes, in a list or in a dict by
            label. By default, all that fit except the learners. An agent that is not yet planned
            for an environment's problem is copied and planned.
        progress: called with what is being done, and the share of that which is finished.
    """
    episodes = checks.integer("episodes", episodes, least=2)
    seed = checks.integer("seed", seed, least=0)
    confidence = checks.number("confidence", confidence, above=0, below=1)
    worlds = _labelled("envs", envs, _environment)
    problems = {label: _problem(env) for label, env in worlds.items()}
    if agents is None:
        agents = default_agents([problem_of(env) for env in worlds.values()])
    entrants = _labelled("agents", agents, lambda agent: _entrant(agent, seed))
    skipped = _misfits(worlds, problems, entrants)
    origins = {label: p and p.origin and p.origin._asdict() for label, p in problems.items()}
    settings = {"episodes": episodes, "seed": seed, "confidence": confidence}
    comparison = Comparison([], [], {}, skipped, settings | {"environments": origins})
    for label, env in worlds.items():
        field = {name: agent for name, agent in entrants.items() if name not in skipped[label]}
        _contest(comparison, label, env, field, settings, progress or (lambda task, share: None))
    return comparison


def default_agents(problems: Sequence[Problem]) -> list[str]:
    names = (name for problem in problems for name in fitting(problem))
    return [name for name in dict.fromkeys(names) if AGENTS[name].role != "learner"]


def _contest(
    comparison: Comparison,
    label: str,
    env: Any,
    entrants: dict[str, Any],
    settings: dict[str, Any],
    progress: Progress,
) -> None:
    """Add one environment's results to `comparison`."""
    agents, results = {}, {}
    for name, entrant in entrants.items():
        task = f"{label}: {name}"
        progress(task, 0.0)
        agents[name] = _ready(entrant, env, lambda share, task=task: progress(task, 0.9 * share))  # type: ignore[misc]
        results[name] = evaluate(agents[name], env, **settings)
        progress(task, 1.0)
    progress(f"{label}: bracketing the optimum", 0.0)
    optimum, problem = Bounds(), rollouts.simulated_problem(env)
    if problem is not None:
        ranked = [agents[name] for name in sorted(results, key=lambda name: -results[name].mean)]
        level = (1 + settings["confidence"]) / 2
        optimum = reference_bracket(ranked, problem, None, settings["seed"], level)
    progress(f"{label}: bracketing the optimum", 1.0)
    comparison.optima[label] = optimum
    comparison.rows.extend(
        _row(label, name, agents[name], results[name], optimum) for name in agents
    )
    for first, second in itertools.combinations(results, 2):
        paired = Estimate.of(results[first].returns - results[second].returns, "")
        ci = paired.interval(settings["confidence"])
        comparison.differences.append(Difference(label, first, second, paired.mean, ci))


def _row(env: str, name: str, agent: Any, result: Evaluation, optimum: Bounds) -> Row:
    stats, options = (agent.stats, agent.options) if isinstance(agent, Agent) else ({}, {})
    return Row(
        env,
        name,
        result.mean,
        result.stderr,
        result.ci,
        result._find_regret(lambda: optimum),
        stats.get("seconds"),
        stats.get("compile_seconds"),
        result.seconds_per_action,
        options,
    )


def _ready(agent: Any, env: Any, progress: Callable[[float], None]) -> Any:
    problem = _problem(env)
    if not isinstance(agent, Agent) or (
        agent.planned and (not problem or agent.problem.same_as(problem))
    ):
        return agent
    return uninterrupted(copy.copy(agent).plan(env, progress))


def _problem(env: Any) -> Problem | None:
    try:
        return problem_of(env)
    except ValueError:
        return None


def _environment(env: Any) -> tuple[str, Any]:
    if isinstance(env, str):
        env = make_problem(env.removeprefix("dp_envs:"))
    if rollouts.simulated_problem(env) is None and not isinstance(env, gym.Env):
        raise ValueError(f"envs must hold ids, Gymnasium environments or problems, not {env!r}")
    spec = getattr(env, "spec", None)
    return spec.id if spec else str(_problem(env) or type(env.unwrapped).__name__), env


def _entrant(agent: Any, seed: int) -> tuple[str, Any]:
    if isinstance(agent, str):
        agent = make_agent(agent, seed=seed)
    check_policy(agent)
    name = agent.name if isinstance(agent, Agent) else getattr(agent, "__name__", None)
    return name or type(agent).__name__, agent


def _labelled(
    argument: str, items: Any, resolve: Callable[[Any], tuple[str, Any]]
) -> dict[str, Any]:
    if isinstance(items, Mapping):
        labelled = {str(label): resolve(item)[1] for label, item in items.items()}
    else:
        labelled = {}
        for label, item in map(resolve, items if isinstance(items, list | tuple) else [items]):
            spare = (f"{label} ({i})" if i > 1 else label for i in itertools.count(1))
            labelled[next(name for name in spare if name not in labelled)] = item
    if not labelled:
        raise ValueError(f"{argument} is empty: give at least one")
    return labelled


def _misfits(
    worlds: dict[str, Any], problems: dict[str, Problem | None], entrants: dict[str, Any]
) -> dict[str, dict[str, str]]:
    """Find the pairs to skip. Before any work, refuse an agent or environment without a match."""
    skipped: dict[str, dict[str, str]] = {label: {} for label in worlds}
    ours = {name: agent for name, agent in entrants.items() if isinstance(agent, Agent)}
    for (label, problem), (name, agent) in itertools.product(problems.items(), ours.items()):
        if problem is None and not agent.planned:
            skipped[label][name] = "a dp-suite problem to plan on"
        elif problem is not None and (need := agent.missing(problem)):
            skipped[label][name] = need
    for label, needs in skipped.items():
        for name in needs:
            if len(needs) == len(entrants) or all(name in each for each in skipped.values()):
                ours[name].require_fit(problem_of(worlds[label]))
    return skipped
