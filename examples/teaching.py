"""Measure what a planner's demonstrations and its value do for SAC on a short budget."""

import gymnasium as gym
import numpy as np
from stable_baselines3 import SAC
from stable_baselines3.common.env_util import make_vec_env

from dp_agents import make_agent
from evaluation import ValueShaping, demonstrations, evaluate
from evaluation.sb3 import fill_replay_buffer


def make():
    return gym.make("dp/BallReach-v0", dt=0.05)


def regret(planner, aid, timesteps, seed):
    build = (lambda: ValueShaping(make(), planner)) if aid == "shaping" else make
    settings = {"gamma": 1.0, "ent_coef": 1e-3, "policy_kwargs": {"net_arch": [64, 64]}}
    model = SAC("MlpPolicy", make_vec_env(build, 4), 1e-3, seed=seed, **settings)
    if aid == "demonstrations":
        fill_replay_buffer(model, demonstrations(planner, make(), episodes=10))
    return evaluate(model.learn(timesteps), make(), episodes=2).regret.upper


def main(timesteps=4000, seeds=5):
    planner = make_agent("cutting-plane").plan(make())
    aids = ("nothing", "demonstrations", "shaping")
    return {aid: [regret(planner, aid, timesteps, seed) for seed in range(seeds)] for aid in aids}


if __name__ == "__main__":
    for aid, regrets in main().items():
        print(f"{aid:>14}: median regret {np.median(regrets):.3f} of {np.round(regrets, 3)}")
