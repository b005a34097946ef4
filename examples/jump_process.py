"""Declare a jump process of your own, plan it, and check the plan by simulation.

Job offers arrive at the rate u, which advertising buys at the cost rate u². Each offer is
uniform on [0, 1], and the best one so far earns its own size per unit of time.
"""

import numpy as np

from dp_agents import make_agent
from dp_envs import Box, JumpProcess, Piece
from evaluation import evaluate

offers = JumpProcess(
    # Only an offer above the best so far, x, makes the state jump.
    rate=lambda x, u: (u * (1 - x))[:, 0],
    jump=lambda x, u, uniforms: x + (1 - x) * uniforms,
    cost_rate=lambda x, u: (u**2 - x)[:, 0],
    discount_rate=0.2,
    # The same jumps as a density: a row for each x, and a column for each y.
    jump_density=lambda x, u, y: u * (x < y.T),
    reference=[Piece(0.0, 1.0)],
    actions=Box(0.0, 2.0),
    start=[0.0],
    states=(0.0, 1.0),
)

agent = make_agent("empirical-measure", samples=256).plan(offers)
result = evaluate(agent, offers, episodes=2000, seed=0)

if __name__ == "__main__":
    x = np.linspace(0, 0.8, 5)[:, None]
    rates = offers.actions.to_controls(x, agent.act(x))
    for best, rate, value in zip(x[:, 0], rates[:, 0], agent.value(x), strict=True):
        print(f"best offer {best:.1f}: advertise at {rate:.3f}, value {value:.3f}")
    print(f"simulated from no offer: {result.mean:.3f} ± {result.stderr:.3f}")
