import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp


def test_the_example_solves_its_differential_equation(capsys):
    """With G(x) = ∫ₓ¹ (V(y) − V(x)) dy the best rate is G/2, αV = x + G²/4 and G′ = (x − 1)V′."""
    path = Path(__file__).parents[2] / "examples" / "jump_process.py"
    example = runpy.run_path(str(path), run_name="__main__")
    x = np.linspace(1, 0, 6)
    gains = solve_ivp(
        lambda x, g: (x - 1) / (0.2 + (1 - x) * g / 2), (1, 0), [0.0], t_eval=x, rtol=1e-8
    ).y[0]
    exact, result = (x + gains**2 / 4) / 0.2, example["result"]
    np.testing.assert_allclose(example["agent"].value(x[:, None]), exact, rtol=2e-3)
    assert result.mean == pytest.approx(exact[-1], abs=3.5 * result.stderr)
    assert "simulated from no offer" in capsys.readouterr().out
