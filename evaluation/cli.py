"""The `dp-suite` command. Results go to standard output, progress and errors to standard error."""

import contextlib
import json
import math
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import rich.progress
import typer
from rich.console import Console

from dp_agents import Agent, files, load_agent, make_agent
from dp_agents.agent import AGENTS, fitting, listing_order
from dp_envs import Problem, checks
from dp_envs.registry import MODELS, make_problem
from evaluation import arguments, papers
from evaluation.certificates import uninterrupted
from evaluation.comparison import Progress, compare, default_agents
from evaluation.evaluator import evaluate
from evaluation.tables import Table, seconds, show

app = typer.Typer(
    help="Plan, evaluate and compare agents on problems whose optimum is known or bracketed.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)

EnvId = Annotated[str, typer.Argument(metavar="ENV", help="An id such as dp/BallReach-v0.")]
Options = Annotated[
    list[str] | None,
    typer.Argument(metavar="[KEY=VALUE]...", help="Options of the environment and the agent."),
]
Seed = Annotated[int, typer.Option(help="The same seed gives the same result.")]
Episodes = Annotated[int, typer.Option(help="Episodes per agent.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")]


@app.command("list")
def list_command(as_json: AsJson = False) -> None:
    """Show the environments, the agents, and which agent fits which."""
    envs = {
        id: {"options": checks.defaults(MODELS[id]), "agents": fitting(make_problem(id))}
        for id in sorted(MODELS)
    }
    agents = {
        name: {"options": checks.defaults(AGENTS[name])}
        for name in sorted(AGENTS, key=listing_order)
    }
    fits = [[id, ", ".join(env["agents"]), ", ".join(env["options"])] for id, env in envs.items()]
    methods = [
        [name, (AGENTS[name].__doc__ or "").splitlines()[0], ", ".join(agent["options"])]
        for name, agent in agents.items()
    ]
    tables = [
        Table("Environments", ["id", "agents that fit", "options"], fits),
        Table("Agents", ["name", "method", "options"], methods),
    ]
    _print({"environments": envs, "agents": agents}, tables, as_json)


@app.command("plan")
def plan_command(
    env: EnvId,
    agent: Annotated[str, typer.Argument(metavar="AGENT", help="A name such as cutting-plane.")],
    out: Annotated[Path, typer.Option(help="The file to save the agent in.")],
    options: Options = None,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Plan an agent and save it."""
    (problem,), (planner,) = _build([env], [agent], arguments.only_options(options), seed)
    files.check_destination(out)
    _plan(planner, problem).save(out)
    state = problem.start.mean
    observation = problem.observe(0, state[None])[0]
    value, bounds = planner.value(observation), planner.bounds(observation)
    stats = {key: x for key, x in planner.stats.items() if not isinstance(x, list | dict)}
    where = "the start" if problem.start.atoms == 1 else "the mean start"
    rows: list[Any] = [
        [f"value at {where}", value],
        ["bounds there", bounds],
        *map(list, stats.items()),
    ]
    data = {"env": str(problem), "agent": planner.name, "file": str(out), "state": state}
    data |= {"value": value, "bounds": bounds.to_json(), "stats": planner.stats}
    _print(data, [Table(f"{planner.name} on {problem}, saved in {out}", ["", ""], rows)], as_json)
    uninterrupted(planner)


@app.command("evaluate")
def evaluate_command(
    env: EnvId,
    agent: Annotated[str, typer.Argument(metavar="AGENT|FILE", help="A name, or a saved agent.")],
    options: Options = None,
    episodes: Episodes = 1000,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Measure an agent's return and regret. A file brings the options that it was planned with."""
    given, episodes = arguments.only_options(options), checks.integer("episodes", episodes)
    if agent not in AGENTS and (Path(agent).suffix or Path(agent).exists()):
        policy, id = load_agent(agent), _id(env)
        origin = policy.problem.origin
        if origin is None or origin.id != id:
            raise ValueError(f"{agent} is a plan for {policy.problem}, not {id}")
        changes = arguments.route(given, {id: origin.options}, {})[id]
        problem = make_problem(id, origin.options | changes)
    else:
        (problem,), (policy,) = _build([env], [agent], given, seed)
        uninterrupted(_plan(policy, problem))
    with _progress() as progress:
        progress("rollouts and regret", 0.0)
        result = evaluate(policy, problem, episodes=episodes, seed=seed)
        regret = result.regret
        progress("rollouts and regret", 1.0)
    rows: list[Any] = [
        ["return", result.mean],
        ["95% interval", f"[{result.ci.lower:.6g}, {result.ci.upper:.6g}]"],
        ["regret", regret],
        ["planning", seconds(policy.stats["seconds"])],
        ["per action", seconds(result.seconds_per_action)],
    ]
    data = {"env": str(problem), "agent": policy.name, "episodes": episodes, "seed": seed}
    data |= {"mean": result.mean, "stderr": result.stderr, "ci": result.ci}
    data |= {"regret": regret.to_json(), "seconds_per_action": result.seconds_per_action}
    _print(
        data, [Table(f"{policy.name} on {problem}, {episodes} episodes", ["", ""], rows)], as_json
    )


@app.command("compare")
def compare_command(
    words: Annotated[list[str], typer.Argument(metavar="ENV... [KEY=VALUE]...")],
    agents: Annotated[
        str | None,
        typer.Option(help="Names joined by commas; by default all that need no training."),
    ] = None,
    out: Annotated[Path | None, typer.Option(help="A folder for comparison.json.")] = None,
    episodes: Episodes = 1000,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Compare agents by rollouts with common random numbers."""
    ids, options = arguments.split(words)
    if not ids:
        raise ValueError("Name at least one environment, such as dp/BallReach-v0")
    if agents is None:
        # Which agents fit can depend on the environments' options, so those are applied first.
        every = {name: _agent_options(name) for name in AGENTS}
        routed = arguments.route(options, _env_options(ids), every)
        names = default_agents([make_problem(_id(id), routed[_id(id)]) for id in ids])
    else:
        names = [name.strip() for name in agents.split(",")]
    problems, entrants = _build(ids, names, options, seed)
    if out is not None:
        out.mkdir(parents=True, exist_ok=True)
        files.check_destination(out / "comparison.json")
    with _progress() as progress:
        result = compare(problems, entrants, episodes=episodes, seed=seed, progress=progress)
    _print(result.to_json(), result.tables(), as_json)
    if out is not None:
        result.save(out / "comparison.json")


@app.command("reproduce")
def reproduce_command(
    words: Annotated[list[str] | None, typer.Argument(metavar="[PAPER]... [KEY=VALUE]...")] = None,
    full: Annotated[bool, typer.Option("--full", help="Run the paper's own sizes.")] = False,
    out: Annotated[Path, typer.Option(help="The folder for the figures.")] = Path("results"),
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Print a paper's tables beside ours and draw its figures; by default, every paper's."""
    names, options = arguments.split(words or ())
    chosen = {name: papers.reproducer(name) for name in names or papers.names()}
    known = {name: checks.defaults(reproduce) for name, reproduce in chosen.items()}
    routed, seed = arguments.route(options, {}, known), checks.integer("seed", seed, least=0)
    out.mkdir(parents=True, exist_ok=True)
    data = {}
    for name, reproduce in chosen.items():
        with _progress() as progress:
            tables, figures = reproduce(full=full, seed=seed, progress=progress, **routed[name])
        paths = [out / f"{name}-{stem}.png" for stem in figures]
        for path, figure in zip(paths, figures.values(), strict=True):
            with files.replacing(path) as file:
                figure.savefig(file, format="png", dpi=130)
        data[name] = {"tables": [t._asdict() for t in tables], "figures": list(map(str, paths))}
        if not as_json:
            _print(None, [*tables, Table("Figures", ["file"], [[path] for path in paths])], False)
    if as_json:
        _print(data, [], True)


def _id(word: str) -> str:
    return checks.choice("environment", word.removeprefix("dp_envs:"), sorted(MODELS))


def _env_options(ids: Sequence[str]) -> dict[str, Any]:
    return {id: checks.defaults(MODELS[id]) for id in map(_id, ids)}


def _agent_options(name: str) -> list[str]:
    return list(checks.defaults(AGENTS[checks.choice("agent", name, sorted(AGENTS))]))


def _build(
    ids: Sequence[str], names: Sequence[str], options: dict[str, Any], seed: int
) -> tuple[list[Problem], list[Agent]]:
    routed = arguments.route(options, _env_options(ids), {n: _agent_options(n) for n in names})
    problems = [make_problem(id, routed[id]) for id in map(_id, ids)]
    return problems, [make_agent(name, **{"seed": seed} | routed[name]) for name in names]


def _plan(agent: Agent, problem: Problem) -> Agent:
    agent.require_fit(problem)
    task = f"planning {agent.name}"
    with _progress() as progress:
        progress(task, 0.0)
        agent.plan(problem, lambda share: progress(task, share))
        progress(task, 1.0)
    return agent


@contextlib.contextmanager
def _progress() -> Iterator[Progress]:
    """Show a bar per task on a terminal, and a line per task elsewhere."""
    console, tasks = Console(stderr=True), {}
    bars = rich.progress.Progress(
        rich.progress.TextColumn("{task.description}", markup=False),
        rich.progress.BarColumn(),
        rich.progress.TimeElapsedColumn(),
        console=console,
        transient=True,
        disable=not console.is_terminal,
    )

    def report(task: str, share: float) -> None:
        if task not in tasks:
            tasks[task] = bars.add_task(task, total=1.0)
            if not console.is_terminal:
                print(f"{task} ...", file=sys.stderr, flush=True)
        bars.update(tasks[task], completed=share)

    with bars if console.is_terminal else contextlib.nullcontext():
        yield report


def _strict(data: Any) -> Any:
    """Make `data` valid JSON, which has neither NaN nor infinity."""
    if isinstance(data, np.ndarray | np.generic):
        data = data.tolist()
    if isinstance(data, dict):
        return {key: _strict(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_strict(value) for value in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data


def _print(data: Any, tables: Sequence[Table], as_json: bool) -> None:
    if as_json:
        print(json.dumps(_strict(data), indent=1))
    else:
        show(tables, Console(width=None if sys.stdout.isatty() else 120))


def main(words: Sequence[str] | None = None) -> None:
    try:
        app(words, prog_name="dp-suite")
    except Exception as error:
        if os.environ.get("DP_SUITE_TRACEBACK"):
            raise
        expected = isinstance(error, ValueError | OSError | ImportError | MemoryError)
        fault = f"{error!r}. Set DP_SUITE_TRACEBACK=1 to see where"
        print(f"error: {error if expected else fault}", file=sys.stderr)
        sys.exit(1)
