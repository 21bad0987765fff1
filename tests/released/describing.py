"""Values and public names as plain JSON. It runs under the release too, so it imports nothing of ours."""

import importlib
import inspect
import re

import msgspec


def plain(value):
    """A struct becomes a map of its fields by name, however it is encoded."""
    if isinstance(value, msgspec.Struct):
        return plain(msgspec.structs.asdict(value))
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, bytes | memoryview | msgspec.Raw):
        return bytes(value).hex()
    return None if value != value else value


def within(found, released):
    """`found` without the keys that have been added since the release."""
    if isinstance(found, dict) and isinstance(released, dict):
        return {key: within(found[key], released[key]) for key in released if key in found}
    if isinstance(found, list) and isinstance(released, list) and len(found) == len(released):
        return list(map(within, found, released))
    return found


def public_members(reference):
    """For `module:name`: each member's parameters, or None if it is not called. The key "()" is the name itself."""
    module, name = reference.split(":")
    value = getattr(importlib.import_module(module), name)
    members = {"()": _parameters(value)}
    if isinstance(value, type):
        for base in value.__mro__:
            members |= dict.fromkeys([*inspect.get_annotations(base), *_attributes(base)])
        members |= {name: _parameters(getattr(value, name, None)) for name in dir(value)}
    return {name: members[name] for name in sorted(members) if not name.startswith("_")}


def _attributes(kind):
    try:
        return re.findall(r"\bself\.(\w+)", inspect.getsource(kind))
    except (OSError, TypeError):
        return []


def _parameters(value):
    """As in a `def`: "name", "name=" with a default, and "*name" where it is only a keyword."""
    try:
        parameters = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return None
    return " ".join(
        "*" * (each.kind >= each.VAR_POSITIONAL)
        + each.name
        + "=" * (each.default is not each.empty or each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD))
        for each in parameters
    )
