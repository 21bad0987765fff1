"""The benchmarks' sensor and modules. This file is copied beside each of their application files."""

from collections.abc import Iterator
from typing import Any

from fogtrail.apps.load import ballast
from fogtrail.modules import State, Task

__all__ = ["ballast", "empty", "payload"]


def payload(params: dict[str, Any], seed: int) -> Iterator[bytes]:
    """As large as the bare echo's."""
    while True:
        yield bytes(500)


def empty(task: Task, state: State) -> object:
    return next(iter(task.inputs.values()))
