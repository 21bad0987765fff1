"""Reads a TOML file into a typed structure, with errors that name the line, the cause and the fix."""

import difflib
import math
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import msgspec
from msgspec import inspect

from fogtrail.errors import InputError
from fogtrail.files.text import read_text

LIMIT_MIB = 8
DEEPEST_KEY = 64
Keys = tuple[str | int, ...]
T = TypeVar("T")

_MOST_LISTED = 40
_ID = re.compile(r"\w[\w.-]{0,62}")
_HEADER = re.compile(r"^[ \t]*\[\[?[ \t]*[A-Za-z]", re.M)
_KEY_PART = r"""[ \t]*+(?:[\w-]++|"[^"\n]{0,200}+"|'[^'\n]{0,200}+')[ \t]*+"""
_DEEP_KEY = re.compile(rf"\.(?:{_KEY_PART}\.){{{DEEPEST_KEY - 1}}}")
_TYPE_WORDS = {
    "int": "a whole number",
    "float": "a number",
    "str": "text",
    "bool": "true or false",
    "array": "a list",
    "object": "a table",
}


def is_id(text: str) -> bool:
    """Whether `text` is safe as one level of a topic, a file's name and a word in a command."""
    return _ID.fullmatch(text) is not None


def suggestion(word: str, known: list[str]) -> str:
    close = difflib.get_close_matches(word.lower(), known, n=1)
    listed = ", ".join(known[:_MOST_LISTED]) + (", ..." if len(known) > _MOST_LISTED else "")
    return f"Did you mean `{close[0]}`?" if close else f"Use one of: {listed}."


class TomlFile:
    """A parsed file. `most_tables` lets one that is far too large be refused without parsing it."""

    def __init__(self, path: Path, most_tables: int | None = None) -> None:
        self.path = path
        self._text = read_text(path, LIMIT_MIB)
        if most_tables is not None and len(_HEADER.findall(self._text)) > most_tables:
            raise InputError(path, f"has more than the limit of {most_tables:,} tables", "Split it.")
        # The parser's time and memory grow with the square of a key's length.
        if deep := _DEEP_KEY.search(self._text):
            line = self._text.count("\n", 0, deep.start()) + 1
            cause = f"a key is nested deeper than the limit of {DEEPEST_KEY}"
            raise InputError(f"{path}, line {line}", cause, "Shorten it.")
        try:
            self.data = tomllib.loads(self._text)
        except (ValueError, RecursionError) as error:
            raise self._syntax_error(str(error)) from None

    def convert(self, kind: type[T], newest_format: int) -> T:
        found = self.data.get("format", 1)
        if isinstance(found, int) and found > newest_format:
            self.fail(("format",), f"format {found} is newer than this version reads", "Upgrade fogtrail.")
        self._check_keys(self.data, inspect.type_info(kind), ())
        try:
            return msgspec.convert(self.data, kind)
        except msgspec.ValidationError as error:
            self._explain(self.data, (), error)

    def check_id(self, keys: Keys, value: str) -> None:
        if not is_id(value):
            tidy = re.sub(r"[^\w.-]+", "-", value).strip("-.")[:63] or "a1"
            cause = f"the id {value!r} cannot be part of an MQTT topic or a file's name"
            self.fail(keys, cause, f"Use up to 63 letters, digits, `_`, `.` and `-`, such as `{tidy}`.")

    def fail(self, keys: Keys, cause: str, fix: str) -> NoReturn:
        where = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in keys).lstrip(".")
        line = self._line_of(keys)
        parts = [str(self.path), f"line {line}" if line else "", where]
        raise InputError(", ".join(part for part in parts if part), cause, fix) from None

    def _check_keys(self, value: Any, kind: inspect.Type, keys: Keys) -> None:
        if isinstance(value, float) and not math.isfinite(value):
            self.fail(keys, f"{value} is not a finite number", "Give a plain number.")
        if isinstance(kind, inspect.UnionType) and kind.includes_none and len(kind.types) == 2:
            kind = next(other for other in kind.types if not isinstance(other, inspect.NoneType))
        if isinstance(kind, inspect.StructType) and isinstance(value, dict):
            fields = {field.encode_name: field for field in kind.fields}
            for key in value:
                if key not in fields:
                    self.fail((*keys, key), f"unknown key `{key}`", suggestion(key, list(fields)))
                self._check_keys(value[key], fields[key].type, (*keys, key))
            for key, field in fields.items():
                if field.required and key not in value:
                    self.fail(keys, f"`{key}` is missing", f"Add `{key}`.")
        elif isinstance(kind, inspect.CollectionType) and isinstance(value, list):
            for index, item in enumerate(value):
                self._check_keys(item, kind.item_type, (*keys, index))
        elif isinstance(kind, inspect.TupleType) and isinstance(value, list):
            for index, (item, item_type) in enumerate(zip(value, kind.item_types, strict=False)):
                self._check_keys(item, item_type, (*keys, index))
        elif isinstance(kind, inspect.DictType) and isinstance(value, dict):
            for key, item in value.items():
                if isinstance(kind.value_type, inspect.StructType):
                    # msgspec's own error would not say which entry of the table is wrong.
                    self._check_keys(item, kind.value_type, (*keys, key))
                    try:
                        msgspec.convert(item, kind.value_type.cls)
                    except msgspec.ValidationError as error:
                        self._explain(item, (*keys, key), error)
        elif isinstance(kind, inspect.LiteralType) and value not in kind.values:
            known = [str(choice) for choice in kind.values]
            self.fail(keys, f"{value!r} is not known here", suggestion(str(value), known))

    def _explain(self, data: Any, keys: Keys, error: msgspec.ValidationError) -> NoReturn:
        cause, _, at = str(error).partition(" - at `$")
        inner = [int(index) if index else name for name, index in re.findall(r"\.(\w+)|\[(\d+)\]", at)]
        cause = re.sub(r"`(\w+)(?: \| null)?`", lambda word: _TYPE_WORDS.get(word[1], word[0]), cause)
        for key in inner:
            data = data[key]
        fix = f"Change {data!r:.60} to fit."
        if (
            isinstance(data, str)
            and re.fullmatch(r"\s*(-?[\d.]+|true|false)\s*", data)
            and "got text" in cause
        ):
            fix = f"Write {data.strip()} without quotes."
        elif isinstance(data, int | float) and cause.startswith("Expected text"):
            fix = f'Write "{data}", with quotes.'
        self.fail((*keys, *inner), cause[0].lower() + cause[1:], fix)

    def _syntax_error(self, problem: str) -> InputError:
        found = re.fullmatch(r"(.*) \(at line (\d+), column (\d+)\)", problem)
        fix = 'Fix it: text needs "straight quotes", decimals a point, and paths forward slashes.'
        if found is None:
            return InputError(self.path, f"is not valid TOML ({problem})", fix)
        line = self._text.split("\n")[int(found[2]) - 1]
        character = line[int(found[3]) - 1 :][:1]
        if not character.isascii():
            fix = f"Replace the {unicodedata.name(character, 'odd character').lower()} in column {found[3]}. {fix}"
        return InputError(
            f"{self.path}, line {found[2]}", f"`{line.strip():.80}` is not valid TOML ({found[1]})", fix
        )

    def _line_of(self, keys: Keys) -> int | None:
        """The line of the longest start of `keys` that a header or a plain `key =` spells out."""
        best, best_length = None, 0
        table: Keys = ()
        counts: dict[Keys, int] = {}
        for number, line in enumerate(self._text.split("\n"), 1):
            if header := re.match(r"\s*(\[\[?)([^\[\]]+)\]", line):
                table = tuple(part.strip(" \"'") for part in header[2].split("."))
                if header[1] == "[[":
                    counts[table] = counts.get(table, -1) + 1
                    table = (*table, counts[table])
                here = table
            elif "=" in line:
                here = (*table, line.partition("=")[0].strip(" \t\"'"))
            else:
                continue
            if len(here) > best_length and keys[: len(here)] == here:
                best, best_length = number, len(here)
        return best
