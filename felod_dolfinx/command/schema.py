"""The keys of a case file, and their types."""

import contextlib
import datetime
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from felod_dolfinx.io.text import read_text
from felod_dolfinx.runtime.exceptions import InputError, suggestion

#: A table of a case file or of a summary. `SCHEMA` has checked the types in the first.
Table = dict[str, Any]
MAX_CASE_BYTES = 1_000_000
_NUMBER = (int, float)
_FIELD = (int, float, str)
_DATA = (*_FIELD, dict)
_NAMES = {
    int: "a whole number",
    float: "a number",
    str: "a text",
    list: "a list",
    dict: "a table",
    datetime.date: "a date",
    bool: "true or false",
}

#: A dict stands for a table, with "*" for any key; a list for an array of tables.
SCHEMA: dict[str, Any] = {
    "mesh": {
        "size": list,
        "origin": list,
        "cells": list,
        "diagonal": str,
        "file": str,
        "fine_file": str,
        "refinement": (int, list),
    },
    "coefficient": {
        "value": (*_NUMBER, list),
        "expression": (*_FIELD, list),
        "file": (str, list),
        "groups": dict,
        "shape": list,
        "layer": int,
        "scale": _NUMBER,
        "format": str,
        "variable": str,
        "facies": dict,
        "inactive": _NUMBER,
        "realization": int,
        "axes": str,
        "diagonal": bool,
        "confined": bool,
        "ignore": (list, str),
    },
    "source": {"value": (*_NUMBER, dict), "expression": _FIELD},
    "boundary": {
        "*": {"value": _DATA, "flux": _DATA, "level": _DATA, "conductance": _DATA, "where": str}
    },
    "inner": {
        "*": {
            "value": _DATA,
            "level": _DATA,
            "conductance": _DATA,
            "where": str,
            "along": (list, str),
        }
    },
    "leakage": {"coefficient": _DATA, "level": _DATA},
    "deck": {"file": str, "date": (str, datetime.date, *_NUMBER), "ignore": (list, str)},
    "fine_region": {
        "boxes": list,
        "around": list,
        "groups": list,
        "layers": int,
        "extra_levels": int,
        "refinement": int,
    },
    "wells": [
        {
            "name": str,
            "position": list,
            "radius": _NUMBER,
            "rate": _NUMBER,
            "pressure": _NUMBER,
            "pressure_limit": _NUMBER,
            "skin": _NUMBER,
            "interval": list,
            "end": list,
        }
    ],
    "method": {
        "scheme": str,
        "solver": str,
        "preset": str,
        "layers": (int, str),
        "cluster_size": int,
        "penalty": _NUMBER,
        "patch_solver": str,
        "tolerance": _NUMBER,
        "source_correctors": bool,
        "well_model": str,
        "well_responses": bool,
        "offline_file": str,
        "petsc_options": {"*": (*_FIELD, bool)},
    },
    "time": {
        "step": _NUMBER,
        "steps": int,
        "growth": _NUMBER,
        "largest_step": _NUMBER,
        "substeps": bool,
        "fine_steps": bool,
        "capacity": _DATA,
        "initial": _DATA,
        "start": _NUMBER,
        "schedule": [{"start": _NUMBER, "rates": dict, "pressures": dict}],
    },
    "output": {
        "probes": list,
        "scenarios": str,
        "series": int,
        "measured": str,
        "units": dict.fromkeys(("length", "time", "head", "rate", "coefficient"), str),
        "depth": bool,
        "estimate": bool,
        "bounds": bool,
        "darcy_flux": bool,
        "effective_permeability": bool,
        "eigenvalues": int,
        "basis_function": list,
    },
}


def _check(value: Any, rule: object, key: str) -> None:
    kinds = rule if isinstance(rule, tuple) else (rule if isinstance(rule, type) else type(rule),)
    if type(value) not in kinds:
        wanted = " or ".join(
            _NAMES[kind] for kind in kinds if kind is not int or float not in kinds
        )
        hint = f" Write each as [[{key}]]." if isinstance(rule, list) else ""
        raise InputError(f"{key} must be {wanted}, not {str(value)[:60]!r}.{hint}")
    if isinstance(rule, list):
        for number, entry in enumerate(value, start=1):
            _check(entry, rule[0], f"{key}[{number}]")
    elif isinstance(rule, dict):
        for name, entry in value.items():
            inner = f"{key}.{name}".lstrip(".")
            if name not in rule and "*" not in rule:
                raise InputError(
                    f"The key '{inner}' is not known. {suggestion(name.lower(), rule)}"
                )
            _check(entry, rule.get(name, rule.get("*")), inner)
    elif _depth(value) > 3:
        raise InputError(f"{key} is nested deeper than the limit of 3 lists or tables.")


def _depth(value: object) -> int:
    depth, level = 0, [value]
    while level := [item for item in level if isinstance(item, list | dict)]:
        depth += 1
        level = [
            entry for item in level for entry in (item.values() if isinstance(item, dict) else item)
        ]
    return depth


def read_case(path: Path) -> Table:
    """Read a case file, and check its keys and their types. A deck is a case that names it."""
    if path.suffix.lower() == ".data":
        return {"deck": {"file": path.name}}
    text = read_text(path, names_matter=True)
    if len(text) > MAX_CASE_BYTES:
        raise InputError(
            f"{path} is longer than the limit of {MAX_CASE_BYTES} characters. Use a data file."
        )
    try:
        case = tomllib.loads(text)
        _check(case, SCHEMA, "")
    except RecursionError:
        raise InputError(f"{path} is nested too deeply; the limit is 3 lists or tables.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}. Correct that line.") from None
    return case


def one_of(table: Table, section: str, keys: tuple[str, ...]) -> str:
    """Return which of some keys a table has, given that it must have exactly one."""
    found = [key for key in keys if key in table]
    if len(found) != 1:
        listed = ", ".join(f"{section}.{key}" for key in keys)
        raise InputError(
            f"Give exactly one of {listed}; the case has {' and '.join(found) or 'none'}."
        )
    return found[0]


def required(table: Table, section: str, key: str) -> Any:
    """Return the value of a key that has no default."""
    if key not in table:
        raise InputError(f"{section}.{key} is missing. Add it.")
    return table[key]


@contextlib.contextmanager
def under(key: str) -> Iterator[None]:
    """Name the key of the case file in the block's errors."""
    try:
        yield
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(key) else f"{key}: {error}") from None
