"""Changes to a site file, each named by a dotted path such as `links.node_mbps` or `nodes.gate.slots`.

They are made to the parsed file, so that the result is checked like a site that somebody wrote.
"""

import os
import tomllib
from collections.abc import Mapping
from typing import Any

from msgspec import inspect

from fogtrail.errors import InputError
from fogtrail.files.toml import suggestion
from fogtrail.site import SiteFile

Settings = Mapping[str, Any]


def apply_settings(data: dict[str, Any], settings: Settings) -> None:
    """A value of None removes the key, which leaves its default."""
    for key, value in settings.items():
        _set(data, key, _steps(key), plain(value))


def plain(value: Any) -> Any:
    """As TOML would hold it, whether it came as a path, a tuple or from NumPy."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def parse_value(key: str, text: str) -> Any:
    """A value from a command line, where text needs no quotes."""
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text
    is_text = isinstance(_steps(key)[-1][2], inspect.StrType)
    return text if is_text and not isinstance(value, str) else value


def show_value(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(show_value, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {show_value(item)}" for key, item in value.items()) + "}"
    return "default" if value is None else str(value).lower() if isinstance(value, bool) else str(value)


# A key, the entries that are meant if it holds a list of tables (`*` for all), and the type that is reached.
_Step = tuple[str, str | None, inspect.Type]


def _steps(key: str) -> list[_Step]:
    kind, parts, steps = inspect.type_info(SiteFile), str(key).split("."), list[_Step]()
    while parts:
        name, entries = parts.pop(0), None
        if not isinstance(kind, inspect.StructType):
            raise InputError(key, f"`{steps[-1][0]}` is not a table", f"Leave out `.{name}`.")
        fields = {field.encode_name: field.type for field in kind.fields}
        if name not in fields:
            raise InputError(key, f"a site file has no key `{name}`", _likely(name, list(fields)))
        kind = _without_none(fields[name])
        if (
            parts
            and isinstance(kind, inspect.VarTupleType)
            and isinstance(kind.item_type, inspect.StructType)
        ):
            # An id may itself have dots.
            kind, entries, parts = kind.item_type, ".".join(parts[:-1]) or "*", parts[-1:]
        steps.append((name, entries, kind))
    return steps


def _likely(name: str, known: list[str]) -> str:
    """A key is often given without its table."""
    site = inspect.type_info(SiteFile)
    assert isinstance(site, inspect.StructType)
    for table in site.fields:
        kind = _without_none(table.type)
        kind = kind.item_type if isinstance(kind, inspect.VarTupleType) else kind
        if isinstance(kind, inspect.StructType) and any(field.encode_name == name for field in kind.fields):
            return f"Did you mean `{table.encode_name}.{name}`?"
    return suggestion(name, known)


def _without_none(kind: inspect.Type) -> inspect.Type:
    if isinstance(kind, inspect.UnionType) and kind.includes_none and len(kind.types) == 2:
        return next(other for other in kind.types if not isinstance(other, inspect.NoneType))
    return kind


def _set(table: Any, key: str, steps: list[_Step], value: Any) -> None:
    (name, entries, _), *rest = steps
    if not isinstance(table, dict):
        return  # The file's own mistake, which its check will name.
    if not rest and value is None:
        table.pop(name, None)
    elif not rest:
        table[name] = value
    elif entries is not None:
        for entry in _chosen(table.get(name), key, name, entries):
            _set(entry, key, rest, value)
    elif value is not None or name in table:
        _set(table.setdefault(name, {}), key, rest, value)


def _chosen(tables: Any, key: str, name: str, which: str) -> list[Any]:
    if not (tables and isinstance(tables, list)):
        raise InputError(key, f"the site has no [[{name}]]", "Add some, or change another key.")
    if which == "*":
        return tables
    ids = {str(table["id"]): table for table in tables if isinstance(table, dict) and "id" in table}
    known = {str(index): table for index, table in enumerate(tables)} | ids
    if which not in known:
        raise InputError(key, f"[[{name}]] has no entry `{which}`", suggestion(which, list(ids or known)))
    return [known[which]]
