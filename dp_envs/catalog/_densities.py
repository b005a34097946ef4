"""Transition densities that several models share."""

import math

import numpy as np

from dp_envs.checks import Array
from dp_envs.problems.density import Density


def put_density(
    trend: float, deviation: float, spot: float, strike: float, steps: float
) -> Density:
    """The spot of a put that action 0 holds and action 1 exercises.

    Its logarithm moves by `trend` ± `deviation` per step, and `steps` is about how many matter.
    """

    def log_pdf(t: int, x: Array, action: int, y: Array) -> Array:
        if action == 1:
            return np.full((len(x), len(y)), -np.inf)
        z = (np.log(y[:, 0]) - np.log(x) - trend) / deviation
        return -(z**2) / 2 - np.log(y[:, 0] * deviation * math.sqrt(2 * math.pi))

    return Density(log_pdf)
