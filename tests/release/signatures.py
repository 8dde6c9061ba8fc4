"""The public interface as JSON, and the changes to it that would break a user's code."""

import dataclasses
import inspect
from inspect import Parameter

import jaxlevy as jl

NAMESPACES = {
    "": jl,
    "finance.": jl.finance,
    "analysis.": jl.analysis,
    "losses.": jl.losses,
    "plot.": jl.plot,
}
KINDS = {
    Parameter.POSITIONAL_ONLY: "positional",
    Parameter.POSITIONAL_OR_KEYWORD: "either",
    Parameter.VAR_POSITIONAL: "*",
    Parameter.KEYWORD_ONLY: "keyword",
    Parameter.VAR_KEYWORD: "**",
}
OPERATORS = ("__call__", "__add__")
# Members through which the package's own modules talk. The reference does not list them.
UNLISTED = {
    *("domain_faults", "faults", "fingerprint", "components", "mix", "unmix", "count"),
    *("compensation_end", "coordinate", "has_mean", "is_atom", "log_shape_at"),
    *("gaussian_variance", "jump_limit", "prepare", "follow", "follows_jumps"),
    *("acts_between_jumps", "between_jumps", "brownian_count", "rate_at", "size_at"),
}


def public_objects():
    return {
        prefix + name: getattr(module, name)
        for prefix, module in NAMESPACES.items()
        for name in module.__all__
    }


def parameters(function):
    """`[name, kind]` for each parameter, and then its default as text if it has one."""
    rows = []
    for name, parameter in inspect.signature(function).parameters.items():
        row, default = [name, KINDS[parameter.kind]], parameter.default
        if default is not Parameter.empty:
            # The repr of a function holds its address.
            row.append(getattr(default, "__name__", repr(default)))
        if name != "self" and not name.startswith("_"):
            rows.append(row)
    return rows


def describe(objects):
    """An entry for each of the named objects, and for each public method of a class."""
    entries = {}
    for name, value in objects.items():
        if inspect.isclass(value):
            entries |= _describe_class(name, value, objects)
        else:
            entries[name] = {} if inspect.ismodule(value) else {"parameters": parameters(value)}
    return entries


def _describe_class(name, cls, objects):
    fields = {f.name for f in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    builtins = [base for base in cls.__mro__ if base.__module__ == "builtins"]
    members = {member for base in cls.__mro__ if base not in builtins for member in vars(base)}
    members = {m for m in (members - UNLISTED) | fields if not m.startswith("_") or m in OPERATORS}
    methods = {m for m in members - fields if inspect.isroutine(getattr(cls, m))}
    bases = [other for other, base in objects.items() if any(base is b for b in cls.__mro__[1:])]
    entry = {
        "parameters": parameters(cls),
        # Fields and properties read alike, so one may become the other.
        "attributes": sorted(members - methods),
        "bases": sorted(bases + [base.__name__ for base in builtins if base is not object]),
    }
    if issubclass(cls, tuple):
        entry["unpacks"] = list(cls._fields)
    if abstract := sorted(getattr(cls, "__abstractmethods__", ())):
        entry["abstract"] = abstract
    calls = {f"{name}.{m}": {"parameters": parameters(getattr(cls, m))} for m in sorted(methods)}
    return {name: entry, **calls}


def broken_calls(released, current):
    """Why some call that bound to the parameters `released` no longer means the same."""
    now = {name: rest for name, *rest in current}
    for name, kind, *default in released:
        if name not in now:
            yield f"{name} is gone"
        elif now[name][0] != kind:
            yield f"{name} changed kind from {kind} to {now[name][0]}"
        elif default and now[name][1:] != default:
            yield f"{name} no longer defaults to {default[0]}"
    known = {name for name, *_ in released}
    for name, kind, *default in current:
        if name not in known and not default and kind not in ("*", "**"):
            yield f"{name} is new and required"
    before, after = (
        [name for name, kind, *_ in rows if kind not in ("keyword", "**")]
        for rows in (released, current)
    )
    if after[: len(before)] != before:
        yield f"the positional order {before} became {after}"


def incompatibilities(released, current):
    """Everything that code written for the description `released` would miss in `current`."""
    problems = []
    for name, old in released.items():
        if name not in current:
            problems.append(f"{name} is gone")
            continue
        new = current[name]
        found = list(broken_calls(old.get("parameters", []), new.get("parameters", [])))
        for part in ("attributes", "bases"):
            if lost := set(old.get(part, ())) - set(new.get(part, ())):
                found.append(f"lost the {part} {sorted(lost)}")
        if "unpacks" in old and new.get("unpacks") != old["unpacks"]:
            found.append(f"no longer unpacks to {old['unpacks']}")
        # A class that asks for a private method is not one that users can subclass directly.
        is_open = not any(method.startswith("_") for method in old.get("abstract", ()))
        if is_open and (added := set(new.get("abstract", ())) - set(old.get("abstract", ()))):
            found.append(f"has the new abstract methods {sorted(added)}")
        problems += [f"{name}: {problem}" for problem in found]
    return problems
