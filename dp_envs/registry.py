"""The catalog's ids, and the entry points through which Gymnasium builds them."""

import functools
import importlib
import json
import pkgutil
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, TypeVar

import gymnasium as gym
import numpy as np

from dp_envs import checks
from dp_envs.env import Env
from dp_envs.problems.base import Origin, Problem
from dp_envs.vector import VectorEnv

Model = TypeVar("Model", bound=Callable[..., Problem])

MODELS: dict[str, Callable[..., Problem]] = {}


def model(id: str) -> Callable[[Model], Model]:
    """Register a function from keyword options to a problem as the environment `id`."""

    def register(build: Model) -> Model:
        MODELS[id] = build
        gym.register(
            id,
            entry_point=f"{__name__}:CatalogEnv",
            vector_entry_point=f"{__name__}:catalog_vector_env",
            kwargs={"model": id},
        )
        return build

    return register


def variant(id: str, build: Callable[..., Problem], **defaults: Any) -> None:
    """Register a model again under `id`, with other defaults."""
    model(id)(functools.partial(build, **defaults))


def make_problem(id: str, options: Mapping[str, Any] | None = None) -> Problem:
    """Build a catalog problem that remembers its id and every option, defaults included."""
    build = MODELS[checks.choice("environment", id, sorted(MODELS))]
    given = checks.options(id, build, options or {})
    problem = build(**given)
    plain = json.loads(json.dumps(given, default=lambda value: np.asarray(value).tolist()))
    vars(problem)["origin"] = Origin(id, plain)
    return problem


class CatalogEnv(Env):
    def __init__(self, model: str, render_mode: str | None = None, **options: Any) -> None:
        super().__init__(make_problem(model, options), render_mode)


def catalog_vector_env(model: str, num_envs: int, **options: Any) -> VectorEnv:
    own = {name: options.pop(name) for name in checks.defaults(VectorEnv) if name in options}
    return VectorEnv(make_problem(model, options), num_envs, **own)


def import_all(package: ModuleType) -> None:
    """Import every module directly inside `package`, so that each can register itself."""
    for module in pkgutil.iter_modules(package.__path__, f"{package.__name__}."):
        importlib.import_module(module.name)
