"""Print the tables of docs/leaderboard.md from a saved comparison, and draw the README's figure.

python benchmarks/leaderboard.py results/all/comparison.json docs/leaderboard.png
"""

import sys

from matplotlib.figure import Figure

from evaluation import Comparison
from evaluation.tables import seconds

LEARNERS = ["ppo", "a2c", "sac", "td3", "dqn"]
# Smaller regrets are drawn here, as a share of the optimum.
FLOOR = 1e-8


def short(env):
    return env.removeprefix("dp/").removesuffix("-v0")


def size(found, env):
    return abs(found.optima[env].lower + found.optima[env].upper) / 2


def best(found, env, role):
    return next(row for row in found.ranking(env) if row.role == role and not row.error)


def percent(share):
    return "0" if share < 1e-12 else f"{float(f'{100 * share:.2g}'):g}"


def verdict(found, env):
    """Say how the best planner's paired differences with the learners came out."""
    planner = best(found, env, "planner").agent
    rivals = [row.agent for row in found.ranking(env) if row.role == "learner" and not row.error]
    gaps = {rival: found.difference(env, planner, rival).ci for rival in rivals}
    if ahead := [rival for rival, gap in gaps.items() if gap.upper < 0]:
        return f"**behind {', '.join(ahead)}**"
    level = [rival for rival, gap in gaps.items() if gap.lower <= 0]
    return f"not told from {', '.join(level)}" if level else "ahead of all"


def planners(found):
    yield ["environment", "optimum", "width, %", "best planner", "regret, %", "plan", "against RL"]
    for env, optimum in found.optima.items():
        row, unit = best(found, env, "planner"), size(found, env)
        yield [
            short(env),
            f"{(optimum.lower + optimum.upper) / 2:.5g}",
            percent(optimum.width / unit),
            row.agent,
            f"≤ {percent(row.regret.upper / unit)}",
            seconds(row.planning_seconds),
            verdict(found, env),
        ]


def learners(found):
    yield ["environment", *LEARNERS, "random"]
    for env in found.optima:
        cells, unit = {}, size(found, env)
        for row in found.ranking(env):
            low, high = row.regret.lower / unit, row.regret.upper / unit
            cells[row.agent] = "failed" if row.error else f"{percent(low)} to {percent(high)}"
        yield [short(env), *(cells.get(name, "") for name in [*LEARNERS, "random"])]


def standings(found):
    yield ["agent", "environments", "score", "95% interval"]
    for s in found.standings:
        yield [s.agent, s.environments, f"{s.score:z.4f}", "{:z.4f} to {:z.4f}".format(*s.ci)]


def draw(found, path):
    def loss(env, role):
        row, optimum = best(found, env, role), found.optima[env]
        middle = (optimum.lower + optimum.upper) / 2 - row.mean
        return max((row.regret.upper if role == "planner" else middle) / size(found, env), FLOOR)

    envs = sorted(found.optima, key=lambda env: loss(env, "learner"))
    figure = Figure(figsize=(9, 5.4), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True, width_ratios=[3, 2])
    for role, style, label in (
        ("planner", "C0<", "best planner (regret at most, 95%)"),
        ("learner", "C1o", "best RL baseline (mean of its seeds)"),
    ):
        names = list(map(short, envs))
        left.plot([loss(env, role) for env in envs], names, style, label=label)
        right.plot([best(found, env, role).planning_seconds for env in envs], names, style)
    left.set(xscale="log", xlabel="regret, as a share of the optimum")
    right.set(xscale="log", xlabel="seconds to plan or train")
    for axes in (left, right):
        axes.grid(alpha=0.25)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    source, picture = sys.argv[1:]
    comparison = Comparison.load(source)
    for table in (planners, learners, standings):
        head, *rows = (f"| {' | '.join(map(str, row))} |" for row in table(comparison))
        print(head, "|---" * (head.count("|") - 1) + "|", *rows, "", sep="\n")
    draw(comparison, picture)
