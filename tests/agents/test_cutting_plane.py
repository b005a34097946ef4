"""Cuts against closed forms, whole scenario trees and fine grids."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

from dp_agents import CuttingPlaneAgent, RiccatiAgent, load_agent
from dp_envs import (
    Ball,
    Box,
    ConvexCost,
    LinearConvex,
    MonotoneConvex,
    Normal,
    OneNorm,
    Quadratic,
    Rademacher,
    Table,
    Uniform,
)
from evaluation import evaluate
from tests.scenario_tree import optimum, random_problem

seeds = st.integers(0, 10**6)


def model(name, **options):
    return gym.make(f"dp/{name}-v0", **options).unwrapped.problem


def at_start(agent):
    problem = agent.problem
    return agent.bounds(problem.observe(0, problem.start.mean[None])[0])


def plan(problem, **options):
    return CuttingPlaneAgent(smooth=False, **options).plan(problem)


@pytest.mark.parametrize(("c", "cost"), [(0, 2.350889359), (0.5, 3.350889359), (1.5, 5.285714286)])
def test_example_1_meets_its_closed_form_on_both_sides(c, cost):
    agent = plan(model("BallReach", control_cost=c), iterations=50)
    bounds = at_start(agent)
    assert (bounds.lower, bounds.upper) == pytest.approx((-cost, -cost), abs=1e-7)
    assert agent.stats["stopped"] == "gap"
    assert bounds.lower_basis.kind == bounds.upper_basis.kind == "proved"


@pytest.mark.parametrize("options", [{}, {"particles": 3, "layout_seed": 4, "radius": 9.0}])
def test_the_swarm_matches_clarabel(options):
    problem = model("ParticleSwarm", **options)
    bounds, (truth, _) = at_start(plan(problem)), optimum(problem)
    assert (bounds.lower, bounds.upper) == pytest.approx((truth, truth), abs=1e-6)


@given(seeds, st.booleans())
def test_cuts_converge_to_the_scenario_tree(seed, noisy):
    problem = random_problem(seed, noisy=noisy)
    truth, _ = optimum(problem)
    bounds = at_start(plan(problem, iterations=100))
    assert truth - 1e-6 <= bounds.upper <= truth + 1e-4 * (1 + abs(truth))
    assert bounds.lower <= truth + 1e-6


@given(seeds, st.integers(1, 6), st.integers(0, 2))
def test_an_early_bound_holds_at_any_state_and_time(seed, iterations, t):
    problem = random_problem(seed)
    agent = plan(problem, iterations=iterations, batch=1, noise_points=2)
    x = 3 * np.random.default_rng(seed).normal(size=(1, problem.dim))
    truth, _ = optimum(problem, x[0], t)
    assert agent.bounds(problem.observe(t, x)[0]).upper >= truth - 1e-6 * (1 + abs(truth))


def grid_cost(problem, nodes, controls):
    """Backward induction on a grid. Interpolating a convex cost errs upwards."""
    d = problem.dim
    axes = [np.linspace(-3, 6, nodes)] * d
    x = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, d)
    signs = np.stack(np.meshgrid(*[[-1.0, 1.0]] * d), -1).reshape(-1, d)
    efforts = np.stack(np.meshgrid(*[np.linspace(0, 2, controls)] * d), -1).reshape(-1, d)
    cost = -problem.terminal_reward(x)

    def interpolant(values):
        values = values.reshape([nodes] * d)
        return RegularGridInterpolator(axes, values, bounds_error=False, fill_value=None)

    for t in reversed(range(problem.horizon)):
        ahead, best = interpolant(cost), np.full(len(x), np.inf)
        for effort in efforts:
            u = np.tile(effort, (len(x), 1))
            moves = [problem.transition(t, x, u, np.tile(w, (len(x), 1))) for w in signs]
            best = np.minimum(best, np.mean(ahead(np.array(moves)), 0) - problem.reward(t, x, u))
        cost = best
    return interpolant(cost)(problem.start.mean)[0]


@pytest.mark.parametrize(
    ("dim", "horizon", "nodes", "controls", "slack"),
    [(1, 10, 1801, 101, 5e-4), (2, 3, 73, 13, 5e-3)],
)
def test_backlog_matches_a_fine_grid(dim, horizon, nodes, controls, slack):
    problem = model("Backlog", dim=dim, horizon=horizon)
    cost, bound = grid_cost(problem, nodes, controls), -at_start(plan(problem, iterations=40)).upper
    assert cost * (1 - slack) <= bound <= cost


def test_a_discounted_bound_is_close_above_the_riccati_value():
    problem = model("LinearQuadratic")
    agent = plan(problem, iterations=60)
    x = problem.start.sample(np.random.default_rng(1), 300)
    truth, upper = problem.optimal_value(x), agent.bounds(x).upper
    assert (upper >= truth - 1e-12).all()
    assert np.mean((upper - truth) / -truth) < 0.005


@pytest.mark.parametrize("noise", [Normal(0.1, np.ones(20)), Rademacher(20), Uniform(-1, [2] * 20)])
def test_noise_of_20_dimensions_keeps_the_bound_true(noise):
    rng = np.random.default_rng(0)
    problem = LinearConvex(
        A=0.9 * np.eye(2),
        B=np.eye(2),
        C=0.5 * rng.normal(size=(2, 20)) * 0.5 ** np.arange(20),
        noise=noise,
        state_cost=Quadratic(1.0),
        control_cost=1.0,
        actions=Ball(100, 2),
        start=[2.0, -1.0],
        horizon=4,
    )
    truth = RiccatiAgent().plan(problem).value([2.0, -1.0, 0.0])  # the ball never binds
    coarse, fine = (at_start(plan(problem, iterations=30, noise_points=n)).upper for n in (1, 64))
    assert truth < fine < coarse
    assert fine - truth < 0.5 * (coarse - truth)


@pytest.mark.parametrize("name", ["NoisyBallReach", "LinearQuadratic"])
def test_pruning_and_resuming_never_worsen_the_bound(name, tmp_path):
    problem = model(name, **({"dt": 0.2, "start": [1.0, 2.0]} if "Ball" in name else {}))
    x = problem.observe(0, np.random.default_rng(0).normal(size=(50, problem.dim)))
    agent = plan(problem, iterations=24, batch=4)
    for _ in range(2):
        before = agent.bounds(x).upper
        agent.save(tmp_path / "agent.npz")
        agent = load_agent(tmp_path / "agent.npz").plan(problem)
        after = agent.bounds(x).upper
        assert (after <= before + 1e-12).all()
        assert after.mean() < before.mean()
    assert agent.stats["iterations"] == 72


def test_pruning_drops_cuts_and_keeps_the_bound():
    problem = model("NoisyBallReach", dt=0.2, start=[1.0, 2.0])
    pruned, kept = (plan(problem, iterations=130, prune=prune) for prune in (True, False))
    assert pruned.stats["cuts"] < 0.9 * kept.stats["cuts"]
    assert at_start(pruned).upper == pytest.approx(at_start(kept).upper, rel=1e-3)


def test_a_batch_gives_the_same_cuts_on_any_number_of_cores(monkeypatch):
    problem, planes = model("NoisyBallReach", dt=0.02), []
    for cores in ("1", "3"):
        monkeypatch.setenv("NUMBA_NUM_THREADS", cores)
        planes.append(plan(problem, iterations=5, batch=8)._arrays()["planes"])
    np.testing.assert_array_equal(*planes)


def test_random_starts_are_covered():
    problem = random_problem(5, noisy=False)
    spread = random_problem(5, noisy=False, start=Uniform(-2, np.full(problem.dim, 2)))
    x = spread.start.sample(np.random.default_rng(0), 10)
    truth = np.array([optimum(problem, state)[0] for state in x])
    errors = [plan(p).bounds(p.observe(0, x)).upper - truth for p in (spread, problem)]
    assert errors[0].min() > -1e-6
    assert errors[0].mean() < min(0.005 * np.abs(truth).mean(), errors[1].mean())


def test_each_stopping_rule_is_named():
    problem = model("NoisyBallReach", dt=0.1)
    assert plan(problem, iterations=3).stats["stopped"] == "iterations"
    assert plan(problem, time_limit=1e-9).stats["stopped"] == "time"
    assert plan(problem, gap=5.0).stats["stopped"] == "gap"


def test_ctrl_c_keeps_the_cuts_so_far():
    def interrupt(share):
        if share >= 0.05:
            raise KeyboardInterrupt

    problem = model("NoisyBallReach", dt=0.1)
    agent = CuttingPlaneAgent(iterations=100).plan(problem, interrupt)
    assert agent.stats["stopped"] == "interrupted"
    assert at_start(agent).upper == at_start(plan(problem, iterations=5)).upper


def test_the_costate_policy_beats_the_cuts_own():
    problem = model("NoisyBallReach", dt=0.1, control_cost=0.5)
    smooth, rough = CuttingPlaneAgent(iterations=20).plan(problem), plan(problem, iterations=20)
    gain = evaluate(smooth, problem).returns - evaluate(rough, problem).returns
    assert gain.mean() > 4 * gain.std() / np.sqrt(len(gain))


LINE = {"A": 1, "B": 1, "actions": Box(-1, 1), "start": [2.0], "control_cost": 0.1}


@pytest.mark.parametrize(
    "cost",
    [
        ConvexCost(
            lambda x: np.sqrt(1 + np.abs(x[:, 0])), lambda x: np.sign(x) / np.sqrt(4 + 4 * abs(x))
        ),
        ConvexCost(lambda x: np.cos(2 * x[:, 0]), lambda x: -2 * np.sin(2 * x)),
        ConvexCost(lambda x: x[:, 0] ** 2, lambda x: 5 * x),
    ],
)
@pytest.mark.parametrize("where", ["state_cost", "terminal_cost"])
def test_a_false_claim_of_convexity_is_an_error(cost, where):
    with pytest.raises(ValueError, match=f"{where} is not convex"):
        plan(LinearConvex(**LINE, horizon=4, **{where: cost}))


def test_a_concave_drift_is_an_error():
    problem = MonotoneConvex(
        drift=lambda t, x, w: 3 * np.tanh(x) + w,
        jacobian=lambda t, x, w: 3 / np.cosh(x)[:, :, None] ** 2,
        B=-1,
        noise=Table([0.0, 1.0]),
        terminal_cost=Quadratic(linear=[1.0]),
        actions=Box(0, 1),
        start=[0.5],
        horizon=4,
    )
    with pytest.raises(ValueError, match="drift is not convex"):
        plan(problem)


@pytest.mark.parametrize("time", [{"horizon": 4}, {"discount": 0.8}])
def test_an_initial_bound_on_the_wrong_side_is_an_error(time):
    problem = LinearConvex(**LINE, state_cost=OneNorm(), **time)
    with pytest.raises(ValueError, match="initial_bound"):
        plan(problem, initial_bound=-50.0)
    assert at_start(plan(problem, initial_bound=1.0)).upper == pytest.approx(
        at_start(plan(problem)).upper, abs=1e-4
    )


def test_a_discounted_cost_without_a_floor_asks_for_one():
    cost = ConvexCost(lambda x: x[:, 0] ** 2, lambda x: 2 * x)
    with pytest.raises(ValueError, match="give initial_bound"):
        plan(LinearConvex(**LINE, state_cost=cost, discount=0.8))


def test_a_batch_too_large_for_memory_is_refused():
    with pytest.raises(MemoryError, match="Lower batch"):
        plan(model("NoisyBallReach"), batch=10**9)
