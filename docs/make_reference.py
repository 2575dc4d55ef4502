"""Write reference.md from the docstrings. With --check, fail if it is out of date."""

import inspect
import sys
from functools import cached_property
from pathlib import Path

import ctrl_side as cs

PAGE = Path(__file__).with_name("reference.md")
HEAD = """# Reference

The public interface is what `import ctrl_side as cs` exports, and `cs.models`. This page is
generated from the docstrings by `python docs/make_reference.py`.
"""
SPECIAL = {"__call__": "(x)", "__getitem__": "[outputs, inputs]"}


def arguments(function):
    bare = inspect.Parameter.empty
    own = [p.replace(annotation=bare) for p in inspect.signature(function).parameters.values()]
    return inspect.Signature([p for p in own if p.name != "self" and p.name[0] != "_"])


def entry(level, title, thing):
    summary, _, rest = (inspect.getdoc(thing) or "").partition("\n\n")
    details = f"\n```text\n{rest}\n```\n" if rest else ""
    return f"{'#' * level} `{title}`\n\n{summary}\n{details}"


def members(cls):
    """Those that no public base class lists already."""
    public = [base for base in cls.__mro__[1:] if base.__name__ in cs.__all__]
    own, listed = {}, {ancestor for base in public for ancestor in base.__mro__}
    for base in reversed(cls.__mro__):
        if base.__module__.startswith("ctrl_side") and base not in listed:
            own |= vars(base)
    for name, member in sorted(own.items()):
        if name in SPECIAL:
            yield entry(3, cls.__name__ + SPECIAL[name], member)
        elif name[0] != "_" and inspect.isfunction(member):
            yield entry(3, f"{cls.__name__}.{name}{arguments(member)}", member)
        elif name[0] != "_" and isinstance(member, property | cached_property):
            yield entry(3, f"{cls.__name__}.{name}", member)


def page():
    things = {name: getattr(cs, name) for name in cs.__all__ if name != "models"}
    things |= {f"models.{name}": getattr(cs.models, name) for name in cs.models.__all__}
    parts, errors = (
        [HEAD],
        ["## Errors and warnings\n\n| Name | Kind of | Meaning |\n|---|---|---|"],
    )
    for name, thing in sorted(things.items(), key=lambda item: inspect.isclass(item[1])):
        if not inspect.isclass(thing):
            parts.append(entry(2, f"{name}{arguments(thing)}", thing))
        elif issubclass(thing, Exception):
            errors.append(f"| `{name}` | `{thing.__bases__[0].__name__}` | {thing.__doc__} |")
        else:
            built = thing in (cs.DescriptorSystem2, cs.MechanicalModel)
            parts += [
                entry(2, f"{name}{arguments(thing) if built else ''}", thing),
                *members(thing),
            ]
    return "\n".join([*parts, *errors, ""])


if __name__ == "__main__":
    if "--check" not in sys.argv:
        PAGE.write_text(page(), encoding="utf-8")
    elif PAGE.read_text(encoding="utf-8") != page():
        sys.exit("docs/reference.md is out of date: run python docs/make_reference.py")
