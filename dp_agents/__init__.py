"""Planners and baselines behind one interface: `make_agent(name).plan(env).act(observation)`."""

from dp_agents.agent import Agent
from dp_agents.baselines import RandomAgent, SB3Agent
from dp_agents.bounds import Bounds
from dp_agents.convex_grid import ConvexGridAgent
from dp_agents.convex_switching import ConvexSwitchingAgent
from dp_agents.cutting_plane import CuttingPlaneAgent
from dp_agents.empirical_measure import EmpiricalMeasureAgent
from dp_agents.local_grid import LocalGridAgent
from dp_agents.random_bellman import RandomBellmanAgent
from dp_agents.registry import load_agent, make_agent
from dp_agents.riccati import RiccatiAgent

__all__ = [
    "Agent",
    "Bounds",
    "ConvexGridAgent",
    "ConvexSwitchingAgent",
    "CuttingPlaneAgent",
    "EmpiricalMeasureAgent",
    "LocalGridAgent",
    "RandomAgent",
    "RandomBellmanAgent",
    "RiccatiAgent",
    "SB3Agent",
    "load_agent",
    "make_agent",
]
