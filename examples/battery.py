"""A battery trades through one day, seeing each hour's price before it acts."""

import gymnasium as gym
import numpy as np

import dp_envs
from dp_agents import make_agent
from dp_envs import Box, LinearStages, Quadratic
from evaluation import certify


def battery(capacity: float = 4.0, efficiency: float = 0.9, wear: float = 2.0) -> LinearStages:
    """The controls are the energy bought and the energy sold, in MWh."""
    usual = 60 - 25 * np.cos(2 * np.pi * (np.arange(24) - 5) / 24)
    return LinearStages(
        B=[efficiency, -1 / efficiency],
        states=(0, capacity),
        actions=Box(0, [1, 1]),
        seen=lambda t: usual[t] * np.array([0.6, 0.85, 1.0, 1.15, 1.4]),
        seen_prices=[1, -1],
        control_cost=Quadratic(wear),
        start=0,
        horizon=24,
        labels=["charge", "price"],
    )


if __name__ == "__main__":
    dp_envs.register("my/Battery-v0", battery)
    env = gym.make("my/Battery-v0", capacity=3.0)
    agent = make_agent("cutting-plane").plan(env)
    bounds = certify(agent, env, episodes=2048)
    print(f"The best mean profit lies in {bounds.rounded(5)}")
