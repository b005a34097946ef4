"""Agents to compare the planners with."""

from dp_agents.baselines.random import RandomAgent
from dp_agents.baselines.sb3 import SB3Agent

__all__ = ["RandomAgent", "SB3Agent"]
