"""Model Gymnasium's MountainCarContinuous-v0 as a problem, plan it, and drive the real one."""

import gymnasium as gym
import numpy as np

from dp_agents import LocalGridAgent
from dp_envs import Box, Problem, Uniform
from evaluation import evaluate


def drive(x, u):
    position, speed = x.T
    speed = np.clip(speed + 0.0015 * u[:, 0] - 0.0025 * np.cos(3 * position), -0.07, 0.07)
    position = np.clip(position + speed, -1.2, 0.6)
    return np.column_stack([position, np.where((position == -1.2) & (speed < 0), 0, speed)])


def arrived(x):
    return (x[:, 0] >= 0.45) & (x[:, 1] >= 0)


problem = Problem(
    transition=lambda t, x, u, w: drive(x, u),
    reward=lambda t, x, u: 100 * arrived(drive(x, u)) - 0.1 * u[:, 0] ** 2,
    ends=lambda t, x, u, w, y: arrived(y),
    actions=Box(-1, 1),
    start=Uniform([-0.6, 0], [-0.4, 0]),
    domain=([-1.2, -0.07], [0.6, 0.07]),
    discount=0.9999,  # with none, ever gentler rocking is ever better, and time runs out
)


def plan(nodes=101):
    """Return a policy for the real environment, whose spaces are the problem's own."""
    return LocalGridAgent(nodes=nodes).plan(problem)


if __name__ == "__main__":
    print(evaluate(plan(), gym.make("MountainCarContinuous-v0"), episodes=10))
