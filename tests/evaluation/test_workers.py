"""A run gives the same numbers however it is spread, killed or resumed."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import gymnasium as gym
import pytest

from dp_agents import make_agent
from evaluation import compare
from tests.scenario_tree import random_problem

ID, OPTIONS = "dp/NoisyBallReach-v0", {"start": [1.0, -2.0], "dt": 0.25}


def numbers(result):
    rows = [(r.env, r.agent, r.mean, r.ci, r.regret, r.score, r.error) for r in result.rows]
    return rows, result.differences, result.optima, result.standings


def run(extra=(), **options):
    envs = {"reach": gym.make(ID, **OPTIONS), "own": random_problem(3, quadratic=True)}
    agents = {"cuts": make_agent("cutting-plane", iterations=10), "random": "random"}
    agents |= {"a2c": make_agent("a2c", timesteps=2000), **dict(extra)}
    return compare(envs, agents, episodes=100, training_seeds=2, **options)


def resting(first_call=lambda: None):
    """Return a policy that does nothing, and travels to workers by value."""
    called = []

    def policy(observation):
        if not called:
            called.append(first_call())
        width = {3: 2}.get(observation.shape[-1]) or CONTROLS
        return 0 * observation[..., :1].repeat(width, axis=-1)

    return policy


CONTROLS = random_problem(3, quadratic=True).actions.dim


@pytest.fixture(scope="module")
def serial():
    result = run({"rest": resting()})
    assert not any(row.error for row in result.rows)
    return result


def test_joblib_gives_the_serial_numbers_on_one_thread_each(serial, monkeypatch):
    def one_thread():
        assert os.environ["NUMBA_NUM_THREADS"] == os.environ["OMP_NUM_THREADS"] == "1"

    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    assert numbers(run({"rest": resting(one_thread)}, jobs=2)) == numbers(serial)


def test_a_cluster_that_loses_a_worker_gives_the_serial_numbers(serial, tmp_path):
    mark, address = tmp_path / "killed", tmp_path / "scheduler.json"

    def die_once():
        with contextlib.suppress(FileExistsError):
            mark.touch(exist_ok=False)
            os.kill(os.getpid(), 9)

    def start(role, *options):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *options]
        command += ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        process = subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL)
        stack.callback(process.wait)
        stack.callback(process.kill)
        return process

    with contextlib.ExitStack() as stack:
        scheduler = start("scheduler", "--port", "0", "--scheduler-file", str(address))
        while not (address.exists() and address.read_text().endswith("}")):
            assert scheduler.poll() is None
            time.sleep(0.05)
        url = json.loads(address.read_text())["address"]
        workers = [start("worker", url, "--nthreads", "1", "--no-nanny") for _ in range(2)]
        result = run({"rest": resting(die_once)}, scheduler=url, out=tmp_path / "out")
        assert sorted(str(worker.poll()) for worker in workers) == ["-9", "None"]
    assert numbers(result) == numbers(serial)


def test_a_hang_and_a_crash_are_marked_rows():
    env = gym.make("dp/BallReach-v0", **OPTIONS)
    field = {"crash": resting(lambda: os._exit(3)), "random": "random"}
    errors = [row.error for row in compare(env, field, episodes=2, jobs=2).rows]
    assert errors == ["its process died with code 3", None]
    hung = compare(env, resting(lambda: time.sleep(600)), episodes=2, timeout=1)
    assert hung.rows[0].error == "timed out after 1 s"


def test_a_killed_run_resumes_without_redoing_work(serial, tmp_path):
    code = f"""
import os
from tests.evaluation.test_workers import resting, run
def progress(task, share):
    if task == "own: random":
        os.kill(os.getpid(), 9)
run({{"rest": resting()}}, out={str(tmp_path)!r}, progress=progress)
"""
    assert (
        subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2]).returncode == -9
    )
    started = set()
    result = run({"rest": resting()}, out=tmp_path, progress=lambda task, _: started.add(task))
    assert started == {"own: random", "own: a2c", "own: a2c, seed 2", "own: rest"}
    assert numbers(result) == numbers(serial)


def scaled(gain):
    return lambda observation: gain * observation[..., :5]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"episodes": 5}, "episodes was 4, not 5"),
        ({"envs": gym.make("dp/BallReach-v0", radius=2)}, r"radius was 1\.0, not 2"),
        ({"agents": {"mine": make_agent("random", seed=1)}}, "agents mine name was"),
        ({"agents": {"mine": scaled(0.2)}}, "mine plan was"),
    ],
)
def test_a_folder_with_other_settings_is_refused_and_left_alone(change, message, tmp_path):
    mine = {"mine": scaled(0.1)}
    first = {"envs": "dp/BallReach-v0", "agents": mine, "episodes": 4, "out": tmp_path}
    compare(**first)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    with pytest.raises(ValueError, match=message):
        compare(**first | change)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*.*")}


def test_a_folder_of_format_1_resumes(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "data" / "run-v1", tmp_path / "run")
    agents, started = [make_agent("cutting-plane", iterations=2), "random"], []
    env = gym.make(ID, start=[1.0], dt=1.0)
    result = compare(env, agents, episodes=4, out=folder, progress=lambda *x: started.append(x))
    assert not started
    assert result.row(ID, "cutting-plane").regret.upper < result.row(ID, "random").regret.upper
