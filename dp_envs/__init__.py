"""Gymnasium environments for dynamic programming. Importing this registers every `dp/...` id."""

from dp_envs import catalog, registry
from dp_envs.diagnosis import check_problem
from dp_envs.env import make_env
from dp_envs.problems.actions import Ball, Box, Finite, Intervals
from dp_envs.problems.base import Problem
from dp_envs.problems.control_affine import ControlAffine
from dp_envs.problems.convex import LinearConvex, MonotoneConvex
from dp_envs.problems.costs import ConvexCost, OneNorm, PiecewiseLinear, Quadratic
from dp_envs.problems.density import Density
from dp_envs.problems.jump import JumpProcess
from dp_envs.problems.laws import Exponential, LogNormal, Normal, Rademacher, Table, Uniform
from dp_envs.problems.matrices import LinearMap
from dp_envs.problems.reference import Lipschitz, Lyapunov, Piece
from dp_envs.problems.stage import Constraint
from dp_envs.problems.stages import LinearStages
from dp_envs.problems.switching import ConvexSwitching
from dp_envs.registry import register
from dp_envs.vector import make_vec_env

__all__ = [
    "Ball",
    "Box",
    "Constraint",
    "ControlAffine",
    "ConvexCost",
    "ConvexSwitching",
    "Density",
    "Exponential",
    "Finite",
    "Intervals",
    "JumpProcess",
    "LinearConvex",
    "LinearMap",
    "LinearStages",
    "Lipschitz",
    "LogNormal",
    "Lyapunov",
    "MonotoneConvex",
    "Normal",
    "OneNorm",
    "Piece",
    "PiecewiseLinear",
    "Problem",
    "Quadratic",
    "Rademacher",
    "Table",
    "Uniform",
    "check_problem",
    "make_env",
    "make_vec_env",
    "register",
]

registry.import_all(catalog)
