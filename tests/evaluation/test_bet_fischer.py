import pytest

from evaluation.papers import bet_fischer, reproducer


def test_reproduce(monkeypatch):
    first = [e._replace(published=dict([*e.published.items()][:1])) for e in bet_fischer._EXAMPLES]
    monkeypatch.setattr(bet_fischer, "_EXAMPLES", first)
    monkeypatch.setattr(bet_fischer, "_QUICK_ITERATIONS", 20)
    shares = []
    tables, figures = reproducer("bet-fischer")(
        full=False, seed=0, progress=lambda task, share: shares.append(share)
    )
    reach, swarm, noisy, particle, noisy_swarm = (table.rows[0] for table in tables)
    for row, tolerance in ((reach, 0.005), (noisy, 0.15), (particle, 0.02)):
        assert float(row[3]) == pytest.approx(float(row[4]), abs=tolerance)
    assert abs(float(reach[5])) < 1e-9 and abs(float(swarm[5])) < 1e-5
    assert swarm[4].endswith("*") and noisy_swarm[4].endswith("*") and swarm[6].endswith("†")
    for row in (noisy, particle, noisy_swarm):
        assert 0 < float(row[-1].split()[0]) < float(row[5])  # certified, within the cuts' gap
    assert list(figures) == ["figure-1", "figure-2", "figure-3"] and shares[-1] == 1
