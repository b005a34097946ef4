import gymnasium as gym
import numpy as np
import pytest

from evaluation import evaluate
from examples import mountain_car, pendulum


@pytest.mark.parametrize(
    "example, name", [(pendulum, "Pendulum-v1"), (mountain_car, "MountainCarContinuous-v0")]
)
def test_the_model_steps_as_the_real_environment(example, name):
    problem, env, rng = example.problem, gym.make(name).unwrapped, np.random.default_rng(0)
    x = rng.uniform(*problem.domain, (500, 2))
    u = problem.actions.to_controls(x, problem.actions.sample(rng, 500))
    y, rewards, ended, _ = problem.step(0, x, u, np.empty((500, 0)))
    for i in range(500):
        env.state = x[i].copy()
        _, reward, terminated, _, _ = env.step(u[i])
        np.testing.assert_allclose(np.exp(1j * env.state), np.exp(1j * y[i]), atol=1e-6)
        assert reward == pytest.approx(rewards[i], abs=1e-6) and terminated == ended[i]


def test_the_pendulum_is_swung_up_and_held():
    policy, env = pendulum.plan(nodes=61), gym.make("Pendulum-v1")
    env.reset(seed=0)
    env.unwrapped.state, observation = np.array([np.pi, 0.0]), [-1.0, 0.0, 0.0]
    heights = []
    for _ in range(120):
        observation = env.step(policy(observation))[0]
        heights.append(observation[0])
    assert min(heights[-30:]) > 0.99


def test_the_car_beats_gymnasiums_threshold():
    env = gym.make("MountainCarContinuous-v0")
    assert evaluate(mountain_car.plan(nodes=31), env, episodes=1).mean > env.spec.reward_threshold
