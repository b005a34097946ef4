"""Yang's program (3.1) as he writes it, with a column for every node, solved by Clarabel.

It is both the peer of the benchmark and the reference of the tests.
"""

import clarabel
import numpy as np
from scipy import sparse

from dp_envs import Ball


def solve_as_written(problem, t, x, nodes, values, noise, accuracy=1e-8):
    """Return the best reward at the state `x` given the next `values`; None if infeasible."""
    (size, d), count, m = nodes.shape, len(noise.weights), problem.actions.dim
    xs = np.tile(x, (count, 1))
    drift = problem.drift(t, xs, noise.points)
    gain = np.broadcast_to(problem.gain(t, xs, noise.points), (count, d, m))
    R, r, constant = problem.control_cost(t).expand(m)
    columns = count * size

    # The variables are u and then p. Each mixture has the next state as its mean, and sums to 1.
    means = sparse.block_diag([sparse.csc_array(np.vstack([nodes.T, np.ones(size)]))] * count)
    pushes = np.concatenate([-gain, np.zeros((count, 1, m))], axis=1).reshape(-1, m)
    targets = np.column_stack([drift, np.ones(count)]).ravel()
    if isinstance(problem.actions, Ball):
        limits = np.vstack([np.zeros(m), np.eye(m)])
        room, cone = np.append(problem.actions.radius, np.zeros(m)), clarabel.SecondOrderConeT
    else:
        limits = np.vstack([np.eye(m), -np.eye(m)])
        room, cone = (
            np.append(problem.actions.high, -problem.actions.low),
            clarabel.NonnegativeConeT,
        )

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = accuracy
    solution = clarabel.DefaultSolver(
        sparse.block_diag([np.triu(2 * R), sparse.csc_array((columns, columns))], "csc"),
        np.append(r, -problem.discount * np.outer(noise.weights, values)),
        sparse.block_array(
            [[pushes, means], [None, -sparse.eye_array(columns)], [limits, None]], format="csc"
        ),
        np.concatenate([targets, np.zeros(columns), room]),
        [clarabel.ZeroConeT(len(targets)), clarabel.NonnegativeConeT(columns), cone(len(room))],
        settings,
    ).solve()
    if "Infeasible" in str(solution.status):
        return None
    if "Solved" not in str(solution.status):
        raise RuntimeError(f"Clarabel stopped with {solution.status} at {x}")
    return -(solution.obj_val + constant + problem.state_cost(t, x[None])[0])
