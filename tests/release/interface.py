"""The public interface as plain data, and what a later one has broken of an earlier one."""

import dataclasses
import enum
import importlib
import inspect

import jaxip

PROTOCOL = ["Context", "Method", "Plan", "Step"]
RESULTS = ["History", "Multipliers", "Residuals", "Stats"]
PLOTS = ["convergence", "path", "sweep"]
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def public_names():
    return [
        *(f"jaxip.{name}" for name in jaxip.__all__ if name != "plot"),
        *(f"jaxip.plot.{name}" for name in PLOTS),
        *(f"jaxip.solution.{name}" for name in RESULTS),
        *(f"jaxip.parts.protocol.{name}" for name in PROTOCOL),
    ]


def describe(path):
    """The parameters, fields, members and values of the function or class at `path`."""
    module, _, name = path.rpartition(".")
    thing = getattr(importlib.import_module(module), name)
    if isinstance(thing, enum.EnumType):
        return {"values": {member.name: member.value for member in thing}}
    found = {"parameters": _parameters(thing)}
    if dataclasses.is_dataclass(thing):
        found["fields"] = [field.name for field in dataclasses.fields(thing)]
    elif hasattr(thing, "_fields"):
        found["fields"] = list(thing._fields)
    # An option's own methods serve the solver. Users only construct it.
    if name in [*PROTOCOL, "Solution"]:
        members = inspect.getmembers(thing, lambda m: inspect.isfunction(m) or type(m) is property)
        found["members"] = {
            name: _parameters(member) if callable(member) else None
            for name, member in members
            if not name.startswith("_")
        }
    return found


def _parameters(function):
    """Each as its kind, its name, and its default if it has one."""
    return [
        f"{p.kind.name} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(function).parameters.values()
    ]


def breaks(old, new):
    """What a program written for the description `old` would miss in `new`."""
    found = _parameter_breaks(old.get("parameters", []), new.get("parameters", []))
    fields = old.get("fields", [])
    if new.get("fields", [])[: len(fields)] != fields:
        found.append(f"the fields no longer begin with {fields}")
    for name, value in old.get("values", {}).items():
        if new.get("values", {}).get(name) != value:
            found.append(f"{name} is no longer {value}")
    members = new.get("members", {})
    for name, parameters in old.get("members", {}).items():
        if name not in members or (members[name] is None) != (parameters is None):
            found.append(f"{name} is gone, or of another kind")
        elif parameters:
            found += [f"{name}: {text}" for text in _parameter_breaks(parameters, members[name])]
    return found


def _parameter_breaks(old, new):
    def ordered(parameters):
        return [p for p in parameters if p.startswith(BY_POSITION)]

    # A required parameter may gain a default.
    found = [f"{p} is gone" for p in old if p not in new + [q.partition("=")[0] for q in new]]
    required = [p for p in new if "=" not in p and not p.startswith("VAR_")]
    found += [f"{p} is new and has no default" for p in required if p not in old]
    # A new positional parameter would take what `*args` used to get.
    has_rest = any(p.startswith("VAR_POSITIONAL") for p in old)
    if ordered(new)[: None if has_rest else len(ordered(old))] != ordered(old):
        found.append(f"the positional parameters are no longer {ordered(old)}")
    return found
