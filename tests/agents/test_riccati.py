import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_are

from dp_agents import RiccatiAgent
from dp_envs import Ball, Box, LinearConvex, Normal, Quadratic
from evaluation import evaluate
from tests.scenario_tree import optimum, random_problem

seeds = st.integers(0, 10**6)


def test_yangs_example_has_the_reference_matrix():
    agent = RiccatiAgent().plan(gym.make("dp/LinearQuadratic-v0"))
    p11, p22, p12, p13 = 1.01220491, 1.76170824, 0.09641877, 0.01220491
    P = np.array([[p11, p12, p13], [p12, p22, p12], [p13, p12, p11]])
    x = np.random.default_rng(0).normal(size=(20, 3))
    np.testing.assert_allclose(agent.value(x), -np.vecdot(x @ P, x), rtol=1e-7)


@given(seeds)
def test_a_discounted_value_matches_scipy(seed):
    rng = np.random.default_rng(seed)
    A, B, C = rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), rng.normal(size=(3, 1))
    costs = {"state_cost": Quadratic(1.0), "control_cost": 0.5, "discount": 0.8}
    problem = LinearConvex(
        A=A, B=B, C=C, noise=Normal(0, 2), actions=Ball(1, 2), start=np.ones(3), **costs
    )
    P = solve_discrete_are(0.8**0.5 * A, 0.8**0.5 * B, np.eye(3), 0.5 * np.eye(2))
    expected = P.sum() + 0.8 / 0.2 * 4 * (C.T @ P @ C).item()
    assert RiccatiAgent().plan(problem).value(np.ones(3)) == pytest.approx(-expected, rel=1e-7)


@given(seeds)
def test_it_is_exact_when_free_and_a_bound_when_constrained(seed):
    bound = random_problem(seed, quadratic=True)
    free = random_problem(seed, quadratic=True, actions=Ball(1e3, bound.actions.dim))
    x = bound.observe(0, bound.start.mean[None])[0]
    assert RiccatiAgent().plan(free).value(x) == pytest.approx(optimum(free)[0], abs=1e-5)
    assert RiccatiAgent().plan(bound).bounds(x).upper >= optimum(bound)[0] - 1e-6


@pytest.mark.parametrize("time", [{"horizon": 6}, {"discount": 0.7}])
def test_the_policy_earns_its_value_with_affine_terms(time):
    cost = Quadratic(1.0, center=3.0, linear=[0.5], constant=2.0)
    problem = LinearConvex(
        A=1.1, B=0.5, offset=0.4, state_cost=cost, control_cost=Quadratic(0.3, linear=[0.2]),
        actions=Box(-20, 20), start=[-1.0], **time,
    )  # fmt: skip
    agent = RiccatiAgent().plan(problem)
    value = agent.value(problem.observe(0, np.array([[-1.0]]))[0])
    assert evaluate(agent, problem, episodes=1).mean == pytest.approx(value, rel=1e-7)


def test_a_state_that_cannot_be_held_is_an_error():
    problem = LinearConvex(
        A=2,
        B=0,
        state_cost=Quadratic(1.0),
        control_cost=1,
        actions=Box(-1, 1),
        start=[1],
        discount=0.9,
    )
    with pytest.raises(ValueError, match="Lower the discount"):
        RiccatiAgent().plan(problem)
