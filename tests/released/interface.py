"""The public interface as plain data, and the ways in which a later one may break it."""

import dataclasses
import inspect

_BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
_VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")


def describe(package):
    """For each public name, its bases if it is a class, and its parameters if it is called."""
    found = {}
    for prefix, module in (("", package), ("models.", package.models)):
        for name in module.__all__:
            item = getattr(module, name)
            found[prefix + name] = _entry(item)
            if inspect.isclass(item):
                found |= {f"{name}.{key}": entry for key, entry in _members(item).items()}
    return found


def _is_ours(cls):
    return cls.__module__.partition(".")[0] == "ctrl_side"


def _members(cls):
    names = {name for base in cls.__mro__ if _is_ours(base) for name in vars(base)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    members = {name: getattr(cls, name, None) for name in sorted(names)}
    found = {
        name: _entry(member)
        for name, member in members.items()
        if not name.startswith("_") or (name.endswith("__") and inspect.isfunction(member))
    }
    # Results are made by the package, so their fields are public and their constructors are not.
    if dataclasses.is_dataclass(cls):
        return {name: entry for name, entry in found.items() if not name.startswith("_")}
    return found


def _entry(item):
    if inspect.isclass(item):
        public = (b for b in item.__mro__[1:-1] if not _is_ours(b) or issubclass(b, Exception))
        return {"bases": [base.__name__ for base in public]}
    if not inspect.isfunction(item):
        return {}
    return {
        "parameters": [
            [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
            for p in inspect.signature(item).parameters.values()
        ]
    }


def breaks(old, new):
    """In words, what code written for the entry `old` could trip over in `new`."""
    for base in old.get("bases", []):
        if base not in new.get("bases", []):
            yield f"no longer derives from {base}"
    if "parameters" in old and "parameters" not in new:
        yield "is no longer a function"
    elif "parameters" in old:
        yield from _parameter_breaks(old["parameters"], new["parameters"])


def _parameter_breaks(old, new):
    later = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in later:
            yield f"lost {name}"
            continue
        new_place, new_kind, new_default = later.pop(name)
        freed = kind not in _VARIADIC and new_kind == "POSITIONAL_OR_KEYWORD"
        if (new_kind != kind and not freed) or (kind in _BY_POSITION and new_place != place):
            yield f"moved {name}"
        if default not in (None, new_default):
            yield f"changed the default of {name}"
    for name, (_, kind, default) in later.items():
        if default is None and kind not in _VARIADIC:
            yield f"now requires {name}"
