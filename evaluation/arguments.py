"""The `key=value` words of a command line, and whom each is meant for."""

import ast
from collections.abc import Iterable, Mapping
from typing import Any

from dp_envs import checks

_WORDS = {"true": True, "false": False, "none": None, "null": None}


def split(words: Iterable[str]) -> tuple[list[str], dict[str, Any]]:
    """Return the plain words, and the options with their values read as Python literals."""
    plain, options = [], {}
    for word in words:
        key, equals, text = word.partition("=")
        if not equals:
            plain.append(word)
        elif key in options:
            raise ValueError(f"The option {key} is given twice")
        else:
            options[key] = _value(text)
    return plain, options


def only_options(words: Iterable[str] | None) -> dict[str, Any]:
    plain, options = split(words or ())
    if plain:
        raise ValueError(f"An option is written key=value, not {plain[0]!r}")
    return options


def _value(text: str) -> Any:
    try:
        return _WORDS[text.lower()] if text.lower() in _WORDS else ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def route(
    options: Mapping[str, Any],
    envs: Mapping[str, Iterable[str]],
    agents: Mapping[str, Iterable[str]],
) -> dict[str, dict[str, Any]]:
    """Give each option to every environment or agent that has it.

    `envs` and `agents` list the options of each. The prefixes `env.`, `agent.` and an agent's
    name, as in `ppo.timesteps`, narrow an option down.
    """
    owners: dict[str, list[str]] = {}
    for group, members in (("env", envs), ("agent", agents)):
        for owner, known in members.items():
            for name in known:
                for key in (name, f"{group}.{name}", f"{owner}.{name}"):
                    owners.setdefault(key, []).append(owner)
    routed: dict[str, dict[str, Any]] = {owner: {} for owner in (*envs, *agents)}
    for key in sorted(
        options, key=lambda key: ("." in key, not key.startswith(("env.", "agent.")))
    ):
        if key not in owners:
            checks.choice("option", key, (name for name in owners if ("." in name) == ("." in key)))
        if f"env.{key}" in owners and f"agent.{key}" in owners:
            raise ValueError(f"The option {key} is ambiguous: write env.{key} or agent.{key}")
        for owner in owners[key]:
            routed[owner][key.rpartition(".")[2]] = options[key]
    return routed
