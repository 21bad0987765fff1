"""The benchmarks' sensor and modules. This file is copied beside each of their application files."""

import itertools
import random
from collections.abc import Iterator
from typing import Any

from fogtrail.apps.load import ballast
from fogtrail.modules import State, Task

__all__ = ["ballast", "empty", "frames", "noise", "payload", "reply"]


def payload(params: dict[str, Any], seed: int) -> Iterator[bytes]:
    """By default as large as the bare echo's."""
    while True:
        yield bytes(params.get("bytes", 500))


def noise(params: dict[str, Any], seed: int) -> Iterator[bytes]:
    """As large as `payload`, but no compression can shrink it."""
    generator = random.Random(seed)
    while True:
        yield generator.randbytes(params.get("bytes", 500))


def frames(params: dict[str, Any], seed: int) -> Iterator[bytes]:
    """Noise, made once: making it is no part of the round trip."""
    return itertools.repeat(random.Random(seed).randbytes(params["bytes"]))


def reply(task: Task, state: State) -> bytes:
    return bytes(task.params["bytes"])


def empty(task: Task, state: State) -> object:
    return next(iter(task.inputs.values()))
