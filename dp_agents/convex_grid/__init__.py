"""Yang's operator (3.1), for control-affine problems."""

from dp_agents.convex_grid.agent import ConvexGridAgent

__all__ = ["ConvexGridAgent"]
