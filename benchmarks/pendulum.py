"""local-grid beside SAC in Gymnasium's Pendulum-v1, from the same starts.

An argument sets SAC's training steps; the default of 20,000 takes several minutes.
"""

import runpy
import sys
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
from stable_baselines3 import SAC
from timing import report

from evaluation import evaluate

EPISODES = 50
# Above SAC's default, since the training is short.
LEARNING_RATE = 1e-3


def main(steps):
    plan = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "pendulum.py"))["plan"]
    env, began = gym.make("Pendulum-v1"), time.perf_counter()
    plan(nodes=3)
    compiling = time.perf_counter() - began
    learner = SAC("MlpPolicy", gym.make("Pendulum-v1"), LEARNING_RATE, seed=0, device="cpu")
    rows, returns = [], []
    for name, solve in (
        ("local-grid", plan),
        (f"SAC, {steps:,} steps", lambda: learner.learn(steps)),
    ):
        began = time.perf_counter()
        policy = solve()
        seconds = time.perf_counter() - began
        result = evaluate(policy, env, episodes=EPISODES, seed=0)
        returns.append(result.returns)
        rows.append([name, seconds, f"{result.mean:.1f}", result.seconds_per_action * 1e3])
    lead = np.subtract(*returns)
    report(
        f"Pendulum-v1, {EPISODES} episodes",
        ["agent", "plan or train, s", "mean return", "one action, ms"],
        rows,
        f"local-grid leads by {lead.mean():.1f} (standard error "
        f"{lead.std(ddof=1) / EPISODES**0.5:.1f}), in 1/{rows[1][1] / rows[0][1]:.3g} of the time.",
        f"Compiling or loading: {compiling:.1f} s.",
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 20_000)
