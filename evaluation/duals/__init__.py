"""Upper bounds on the optimum from duality, estimated by simulation.

A dual takes the problem, the agents planned for it, the start law, a number of samples and a
seed. It returns None if it does not apply. Whatever it fits, it fits on other samples than
those it reports on.
"""

from collections.abc import Callable, Sequence

from dp_agents import Agent
from dp_envs import Problem
from dp_envs.problems.laws import Law
from evaluation.duals.adjoint import adjoint_dual
from evaluation.duals.martingale import martingale_dual
from evaluation.estimators import Estimate

Dual = Callable[[Problem, Sequence[Agent], Law, int, int], Estimate | None]

DUALS: list[Dual] = [adjoint_dual, martingale_dual]
