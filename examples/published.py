"""Three multistage problems from the examples of SDDP.jl, with costs 10, −1.4711 and 119.16667."""

import numpy as np

from dp_agents import make_agent
from dp_envs import Box, Constraint, LinearStages
from evaluation import certify


def reservoir() -> LinearStages:
    """The controls are the water kept, the water used, and the power bought."""
    return LinearStages(
        A=0,
        B=[1, 0, 0],
        states=(0, 8),
        seen=lambda t: [2, 10] if t else [6],
        actions=Box(0, [8, 18, 6]),
        constraints=[
            Constraint(state=-1, control=[1, 1, 0], seen=-1, high=0),
            Constraint(control=[0, 1, 1], low=6),
        ],
        prices=[0, 0, 5],
        start=0,
        horizon=2,
    )


def stock() -> LinearStages:
    """Sell from a stock at a price that swings."""
    return LinearStages(
        B=-1,
        D=1,
        states=(0, 1),
        seen=np.arange(10) / 30,
        actions=Box(0, 0.5),
        prices=lambda t: np.sin(3 * (t + 1)) - 1,
        start=0.5,
        horizon=5,
    )


def hydro(volume: float = 1.0, discount: float = 0.9) -> LinearStages:
    """The controls are hydro power, spill and thermal power; inflow and demand are seen."""
    return LinearStages(
        B=[-1, -1, 0],
        D=[1, 0],
        states=(5 * volume, 15 * volume),
        seen=volume * np.array([[0, 7.5], [5, 5], [10, 2.5]]),
        actions=Box(0, volume * np.array([7.5, 20, 7.5])),
        constraints=[Constraint(control=[1, 0, 1], seen=[0, -1], equals=0)],
        prices=[0, 10, 1],
        start=10 * volume,
        discount=discount,
    )


if __name__ == "__main__":
    for build in (reservoir, stock, hydro):
        problem = build()
        print(build.__name__, certify(make_agent("cutting-plane").plan(problem), problem))
