"""Train on the batched simulator, and watch the regret fall."""

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from evaluation.sb3 import BatchedVecEnv, RegretCallback


def main(timesteps=100_000):
    env = gym.make("dp/BallReach-v0", dt=0.1)
    simulator = VecNormalize(BatchedVecEnv(env, 64), gamma=1.0)
    model = PPO("MlpPolicy", simulator, 2e-3, n_steps=40, batch_size=640, gamma=1.0, seed=0)
    callback = RegretCallback(env, every=timesteps // 5, episodes=10)
    model.learn(timesteps, callback)
    return [(steps, result.regret.upper) for steps, result in callback.history]


if __name__ == "__main__":
    for steps, regret in main():
        print(f"{steps:7d} steps: regret {regret:.3f}")
