"""A program that was written for the release d1a0f84 still finds its names and arguments."""

import argparse
import importlib
import inspect
import json

from mpi4py import MPI

import pytest
from support import TESTS

from felod_dolfinx.command import main, schema

MODULES = ["felod_dolfinx", *(f"felod_dolfinx.{name}" for name in ("io", "plots", "comparison"))]
STORED = TESTS / "stored" / "released_names.json"


def resolved(path):
    module, _, name = path.partition(":")
    found = importlib.import_module(module)
    for part in name.split("."):
        found = getattr(found, part)
    return found


def arguments_of(item):
    """Return the name, kind and default of each argument; None for what has no signature."""
    if not callable(item) or (isinstance(item, type) and issubclass(item, Exception)):
        return None

    def shown(default):
        if default is inspect.Parameter.empty:
            return "required"
        return "COMM_WORLD" if default is MPI.COMM_WORLD else repr(default)

    listed = inspect.signature(item).parameters.values()
    return [[each.name, each.kind.name, shown(each.default)] for each in listed]


def case_keys(rule=schema.SCHEMA, prefix=""):
    if isinstance(rule, list):
        return case_keys(rule[0], prefix)
    if isinstance(rule, dict):
        return [key for name, own in rule.items() for key in case_keys(own, f"{prefix}{name}.")]
    return [prefix + kind.__name__ for kind in (rule if isinstance(rule, tuple) else [rule])]


def flags(parser):
    found = []
    for action in parser._actions:
        found += action.option_strings
        if isinstance(action, argparse._SubParsersAction):
            found += [
                f"{name} {flag}" for name, own in action.choices.items() for flag in flags(own)
            ]
    return found


RELEASED = json.loads(STORED.read_text())


@pytest.mark.parametrize("path", RELEASED["signatures"])
def test_every_released_call_still_binds(path):
    released, present = RELEASED["signatures"][path], arguments_of(resolved(path))
    if released is None:
        return
    positional = [each for each in released if each[1].startswith("POSITIONAL")]
    assert [each[:2] for each in present[: len(positional)]] == [each[:2] for each in positional]
    defaults = {name: default for name, _, default in present}
    for name, _, default in released:
        assert defaults.pop(name) == default or default == "required", name
    assert "required" not in defaults.values()


def test_released_names_are_still_exported():
    for path in RELEASED["signatures"]:
        module, _, name = path.partition(":")
        assert name.split(".")[0] in importlib.import_module(module).__all__


def test_released_case_keys_and_flags_are_still_taken():
    assert set(RELEASED["case_keys"]) <= set(case_keys())
    assert set(RELEASED["flags"]) <= set(flags(main._parser()))
