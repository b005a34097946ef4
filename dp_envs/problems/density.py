"""The transition density of a problem with finite actions (Rust 1997, §2)."""

from collections.abc import Callable
from typing import NamedTuple

from dp_envs.checks import Array


class Density(NamedTuple):
    """The law of the next state.

    `log_pdf(t, x, action, y)` has shape (len(x), len(y)): the log density of moving from each x
    to each y under one action, less whatever mass ends the episode.
    """

    log_pdf: Callable[[int, Array, int, Array], Array]
