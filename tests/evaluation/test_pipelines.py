import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import A2C, DQN, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import configure

from dp_agents import make_agent
from evaluation import ValueShaping, demonstrations, evaluate
from evaluation.sb3 import BatchedVecEnv, RegretCallback, fill_replay_buffer

REACH = {"start": [1.0, -2.0], "dt": 0.25}


@pytest.mark.parametrize(
    ("id", "options"), [("BallReach", REACH), ("LinearQuadratic", {"discount": 0.1})]
)
def test_the_batched_vec_env_steps_as_stable_baselines3s_own(id, options):
    def make():
        return gym.make(f"dp/{id}-v0", **options)

    ours, theirs = BatchedVecEnv(make(), 3), make_vec_env(make, 3)
    for env in (ours, theirs):
        env.set_options({"state": make().unwrapped.problem.start.mean})
    np.testing.assert_array_equal(ours.reset(), theirs.reset())
    rng, done = np.random.default_rng(0), np.zeros(3, dtype=bool)
    while not done.any():
        actions = rng.uniform(-1, 1, (3, *ours.action_space.shape))
        (_, reward, done, infos), (_, expected, over, told) = (
            ours.step(actions),
            theirs.step(actions),
        )
        np.testing.assert_allclose(reward, expected, rtol=1e-6)
        np.testing.assert_array_equal(done, over)
    for key in ("terminal_observation", "TimeLimit.truncated"):
        np.testing.assert_allclose(infos[1][key], told[1][key])


def test_the_callback_logs_regret_and_leaves_training_alone(tmp_path):
    env = gym.make("dp/BallReach-v0", **REACH)
    watched, callback = (
        A2C("MlpPolicy", BatchedVecEnv(env, 4), seed=0),
        RegretCallback(env, 100, episodes=2),
    )
    watched.set_logger(configure(str(tmp_path), ["csv"]))
    watched.learn(300, callback)
    alone = A2C("MlpPolicy", BatchedVecEnv(env, 4), seed=0).learn(300)
    log = np.genfromtxt(tmp_path / "progress.csv", delimiter=",", names=True)
    assert [steps for steps, _ in callback.history] == [100, 200, 300]
    assert log["evalregret_upper"][-1] == pytest.approx(
        evaluate(alone, env, episodes=2).regret.upper
    )


def test_demonstrations_are_whole_episodes_of_the_environment():
    env = gym.make("dp/BallReach-v0", **REACH)
    shown = demonstrations(make_agent("random").plan(env), env, episodes=3)
    assert shown.terminated.tolist() == ([False] * 7 + [True]) * 3
    done = True
    for before, action, reward, after, *_ in zip(*shown, strict=True):
        if done:
            np.testing.assert_array_equal(env.reset()[0], before)
        observation, paid, done, _, _ = env.step(action)
        assert (*observation, paid) == pytest.approx((*after, reward))


@pytest.mark.parametrize(
    ("kind", "id", "options"), [(SAC, "BallReach", REACH), (DQN, "Replacement", {})]
)
def test_demonstrations_fill_a_replay_buffer_in_order(kind, id, options):
    env = gym.make(f"dp/{id}-v0", **options)
    shown = demonstrations(make_agent("random").plan(env), env, episodes=5)
    model = kind("MlpPolicy", BatchedVecEnv(env, 3), buffer_size=3000, learning_starts=0)
    count, buffer = fill_replay_buffer(model, shown), model.replay_buffer
    assert count == len(shown.rewards) // 3 * 3
    stored = (
        part[: count // 3].swapaxes(0, 1)
        for part in (buffer.actions, buffer.dones - buffer.timeouts)
    )
    for found, expected in zip(stored, (shown.actions, shown.terminated), strict=True):
        np.testing.assert_allclose(found.ravel(), expected[:count].ravel(), atol=1e-6)
    model.learn(12)
    with pytest.raises(ValueError, match="no replay buffer"):
        fill_replay_buffer(A2C("MlpPolicy", env), shown)


@pytest.mark.parametrize(("id", "options"), [("BallReach", REACH), ("LinearQuadratic", {})])
def test_shaping_shifts_every_return_by_the_value_at_the_start(id, options):
    env = gym.make(f"dp/{id}-v0", **options)
    planner, problem = make_agent("riccati").plan(env), env.unwrapped.problem
    start = np.full(problem.dim, 0.5)

    def policy(observation):
        return -0.3 * observation[..., :2]

    plain, shaped = (
        evaluate(policy, e, episodes=1, start=start).mean for e in (env, ValueShaping(env, planner))
    )
    assert shaped == pytest.approx(plain - planner.value(problem.observe(0, start[None])[0]))
