"""The finite-model solver against QuantEcon, enumeration and closed forms."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from dp_agents.numerics.finite_model import METHODS, FiniteModel, NoContractionError

every_method = pytest.mark.parametrize("method", METHODS)


class Unstored:
    """A kernel that offers nothing beyond the interface, and counts its uses."""

    def __init__(self, matrix, uses=None):
        self._matrix, self.uses = matrix, [] if uses is None else uses

    def __matmul__(self, values):
        self.uses.append(1)
        return self._matrix @ values

    def __getitem__(self, pairs):
        return Unstored(self._matrix[pairs], self.uses)


def random_model(seed, states, most_actions):
    rng = np.random.default_rng(seed)
    counts = rng.integers(1, most_actions + 1, states)
    moves = rng.dirichlet(np.full(states, 0.3), counts.sum())
    return rng.normal(size=counts.sum()), moves, counts


def policy_value(rewards, kernel, pairs):
    return np.linalg.solve(np.eye(len(pairs)) - kernel[list(pairs)], rewards[list(pairs)])


@every_method
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, Unstored])
@pytest.mark.parametrize("discount", [0.5, 0.95, 0.9999])
def test_it_agrees_with_quantecon(method, form, discount):
    from quantecon.markov import DiscreteDP

    rewards, moves, counts = random_model(0, 40, 5)
    model = FiniteModel(rewards, form(discount * moves), counts)
    actions = np.concatenate([np.arange(count) for count in counts])
    peer = DiscreteDP(rewards, moves, discount, model.states, actions).solve("policy_iteration")
    found = model.solve(method, tolerance=1e-6)
    assert np.abs(found.values - peer.v).max() <= found.error <= 1e-6
    np.testing.assert_array_equal(found.policy - model.first, peer.sigma)
    assert found.iterations < 100


@given(st.integers(0, 10**6), st.sampled_from(METHODS), st.integers(1, 4), st.booleans())
def test_the_bound_holds_wherever_it_stops(seed, method, iterations, heavy_row):
    rewards, moves, counts = random_model(seed, 4, 3)
    rng = np.random.default_rng(seed)
    discounts = rng.choice([0.0, 0.3, 0.5] if heavy_row else [0.0, 0.6, 0.9999], len(moves))
    kernel = discounts[:, None] * moves
    if heavy_row:
        kernel[0] = [0, 0.5, 0.5, 0.5]
    model = FiniteModel(rewards, kernel, counts)
    choices = np.split(np.arange(len(rewards)), np.cumsum(counts)[:-1])
    best = np.max([policy_value(rewards, kernel, p) for p in itertools.product(*choices)], axis=0)
    found = model.solve(method, start=rng.normal(0, 10, 4), max_iterations=iterations)
    slack = 1e-11 * np.abs(best).max()
    assert (found.lower <= policy_value(rewards, kernel, found.policy) + slack).all()
    assert (best <= found.upper + slack).all()
    np.testing.assert_allclose(model.solve(tolerance=0).values, best, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize(
    ("form", "n"), [(np.asarray, 300), (sparse.csr_array, 300), (Unstored, 100)]
)
def test_a_cycle_that_never_mixes_is_solved_at_a_discount_near_one(form, n):
    kernel = 0.9999 * np.roll(np.eye(n), 1, axis=1)
    found = FiniteModel(np.eye(n)[0], form(kernel), 1).solve(tolerance=1e-8)
    exact = 0.9999 ** (-np.arange(n) % n) / (1 - 0.9999**n)
    assert np.abs(found.values - exact).max() <= found.error <= 1e-8
    assert found.iterations < 10


def test_the_work_does_not_grow_with_the_discount():
    rewards, moves, counts = random_model(1, 200, 4)
    moves[::7] = 0
    for discount in (0.9, 0.9999):
        kernel = Unstored(discount * moves)
        assert FiniteModel(rewards, kernel, counts).solve(tolerance=1e-5).error <= 1e-5
        assert len(kernel.uses) < 100


@every_method
def test_infeasible_pairs_are_never_chosen_and_ties_go_to_the_first(method):
    model = FiniteModel(np.array([-np.inf, 1.0, 1.0]), np.array([[2.0], [0.5], [0.5]]), 3)
    found = model.solve(method)
    assert found.policy.tolist() == [1]
    assert found.values == pytest.approx([2.0])
    assert model.bellman_operator(np.array([4.0])) == [3.0]


def test_an_unreachable_tolerance_stops_at_rounding():
    rewards, moves, counts = random_model(2, 300, 3)
    found = FiniteModel(1e6 * rewards, 0.9999 * moves, counts).solve(tolerance=0)
    assert found.iterations < 20
    assert 0 < found.error < 1e-10 * np.abs(found.values).max()


def test_bad_models_are_refused():
    half = np.full((2, 2), 0.25)
    with pytest.raises(ValueError, match="State 1 has no feasible action"):
        FiniteModel(np.array([0.0, -np.inf]), half, 1)
    with pytest.raises(ValueError, match="State 0 has no feasible action"):
        FiniteModel(np.zeros(2), half, np.array([0, 2]))
    with pytest.raises(ValueError, match="rewards must have shape"):
        FiniteModel(np.zeros(2), half, np.array([1, 2]))
    with pytest.raises(ValueError, match="rewards must be finite"):
        FiniteModel(np.array([0.0, np.nan]), half, 1)
    with pytest.raises(ValueError, match="kernel must be non-negative"):
        FiniteModel(np.ones(2), np.nan * half, 1).solve()
    with pytest.raises(NoContractionError):
        FiniteModel(np.ones(2), 2 * half, 1).solve()
    with pytest.raises(ValueError, match="Unknown method"):
        FiniteModel(np.ones(2), half, 1).solve("newton")
