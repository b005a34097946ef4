"""Model Gymnasium's Pendulum-v1 as a problem, plan it, and swing up the real one."""

import gymnasium as gym
import numpy as np

from dp_agents import LocalGridAgent
from dp_envs import Box, Problem, Uniform
from evaluation import evaluate


def transition(t, x, u, w):
    angle, speed = x.T
    speed = np.clip(speed + 0.05 * (15 * np.sin(angle) + 3 * u[:, 0]), -8, 8)
    return np.column_stack([(angle + 0.05 * speed + np.pi) % (2 * np.pi) - np.pi, speed])


problem = Problem(
    transition=transition,
    reward=lambda t, x, u: -(x**2 @ [1, 0.1] + 0.001 * u[:, 0] ** 2),
    actions=Box(-2, 2),
    start=Uniform([-np.pi, -1], [np.pi, 1]),
    domain=([-np.pi, -8], [np.pi, 8]),
    discount=0.99,  # the real episode has 200 steps, but does not show the time
)


def plan(nodes=None):
    """Return a policy for the real environment, which shows the angle as cosine and sine."""
    agent = LocalGridAgent(nodes=nodes).plan(problem)

    def policy(observation):
        cosine, sine, speed = observation
        return 2 * agent.act([np.arctan2(sine, cosine), speed])  # from [-1, 1] to a torque

    return policy


if __name__ == "__main__":
    print(evaluate(plan(), gym.make("Pendulum-v1"), episodes=20))
