"""Enter a model of your own, with its VecNormalize, and a plain function in a comparison."""

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from evaluation import compare
from evaluation.sb3 import BatchedVecEnv


def replace_early(observation):
    return (observation[..., 0] > 3).astype(int)


def main(timesteps=50_000):
    env = gym.make("dp/Replacement-v0")
    gamma = env.unwrapped.problem.discount
    normaliser = VecNormalize(BatchedVecEnv(env, 32), gamma=gamma)
    model = PPO("MlpPolicy", normaliser, gamma=gamma, n_steps=64, batch_size=512, seed=0)
    model.learn(timesteps)
    agents = {"mine": (model, normaliser), "early": replace_early, "planner": "random-bellman"}
    return compare(env, agents)


if __name__ == "__main__":
    print(main())
