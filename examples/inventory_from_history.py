"""Order two products from one truck, knowing only two years of weekly sales."""

import numpy as np

from dp_agents import make_agent
from dp_envs import Box, Constraint, LinearStages, PiecewiseLinear, check_problem
from evaluation import certify

# Stands in for np.loadtxt("sales.csv", delimiter=","): a row per week, a column per product.
SALES = np.random.default_rng(0).poisson([20, 35], size=(104, 2))


def shop(truck: float = 75.0) -> LinearStages:
    stock_cost = PiecewiseLinear([[-6, 0.5], [-4, 0.3]])  # per unit owed, and per unit held
    return LinearStages(
        B=1,
        C=-1,
        noise=SALES,
        actions=Box(0, [truck, truck]),
        constraints=[Constraint(control=[1.5, 1], high=truck)],
        prices=[2, 1],
        state_cost=stock_cost,
        terminal_cost=stock_cost,
        start=[0, 0],
        horizon=8,
    )


if __name__ == "__main__":
    problem = shop()
    check_problem(problem)
    agent = make_agent("cutting-plane").plan(problem)
    observation = [10, 25, 3 / 8]  # the stocks, and the share of the weeks gone by
    order = problem.controls(observation, agent.act(observation))
    bounds = certify(agent, problem)
    print(f"Order {order.round(1)}. The best mean reward lies in {bounds.rounded(5)}")
