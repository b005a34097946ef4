"""Yee (2018), §7: a put that never expires and can be exercised every `dt` years.

The spot follows Black and Scholes. Action 0 holds; action 1 exercises and ends the episode.
"""

import math

import numpy as np

from dp_envs import checks
from dp_envs.catalog._densities import put_density
from dp_envs.problems.laws import LogNormal
from dp_envs.problems.switching import ConvexSwitching
from dp_envs.registry import model


@model("dp/PerpetualPut-v0")
def perpetual_put(
    strike: float = 40.0,
    rate: float = 0.15,
    volatility: float = 0.2,
    dt: float = 0.25,
    spot: float = 40.0,
) -> ConvexSwitching:
    """Choose when to exercise a put that never expires."""
    strike = checks.number("strike", strike, above=0)
    if checks.number("rate", rate) <= 0:
        raise ValueError(
            f"rate must be above 0, not {rate!r}: without interest waiting costs nothing, "
            "so a perpetual put has no best time to exercise"
        )
    dt = checks.number("dt", dt, above=0)
    deviation = checks.number("volatility", volatility, above=0) * math.sqrt(dt)
    trend = rate * dt - deviation**2 / 2
    spot = checks.number("spot", spot, above=0)

    return ConvexSwitching(
        maps=[[[[0, 0]], [[1, 0]]]] * 2,
        stops=[False, True],
        payoff=lambda z, action: action * np.maximum(strike - z[:, 0], 0.0),
        noise=LogNormal(trend, deviation),
        discount=math.exp(-rate * dt),
        start=[spot],
        states=(0.0, math.inf),
        domain=(0.0, 10 * max(strike, spot)),
        density=put_density(trend, deviation, spot, strike, 1 / (rate * dt)),
        labels=["spot"],
    )
