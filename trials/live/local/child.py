"""A daemon or a client that a local run has started."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO

import msgspec

from broker.link import orders
from fogtrail.modules.hash_seed import FIXED_HASHES
from trials.live.local import client_group

_LOCAL = ("--supervised",)


class Child:
    """It takes orders through a pipe, and ends when that closes, as it does if the run is killed."""

    def __init__(self, process: subprocess.Popen[bytes], pipe: IO[bytes], log_file: Path) -> None:
        self.process, self.log_file, self._pipe = process, log_file, pipe

    @classmethod
    def start(cls, arguments: Sequence[str], log_file: Path) -> "Child":
        process = _spawn(["trials", *arguments, *_LOCAL], log_file)
        assert process.stdin is not None
        return cls(process, process.stdin, log_file)

    @classmethod
    def start_group(cls, walkers: Mapping[Path, Sequence[str]], log_file: Path) -> list["Child"]:
        """`walkers` holds each one's log, and its arguments for `fogtrail device`."""
        reading, writing = zip(*(os.pipe() for _ in walkers), strict=True)
        members = [
            client_group.GroupedClient([*arguments, *_LOCAL], str(log), descriptor)
            for (log, arguments), descriptor in zip(walkers.items(), reading, strict=True)
        ]
        process = _spawn(
            ["trials.commands.device_group", msgspec.json.encode(members).decode()], log_file, reading
        )
        for descriptor in reading:
            os.close(descriptor)
        return [cls(process, os.fdopen(descriptor, "wb", 0), log_file) for descriptor in writing]

    @property
    def is_running(self) -> bool:
        return self.process.poll() is None

    @property
    def last_words(self) -> str:
        lines = self.log_file.read_text(errors="replace").strip().splitlines()
        return lines[-1].removeprefix("error: ") if lines else "it said nothing"

    def tell(self, order: orders.Order) -> None:
        with contextlib.suppress(BrokenPipeError, ValueError):  # It has ended, or been dismissed.
            self._pipe.write(orders.line(order))

    def dismiss(self) -> None:
        """It cleans up and leaves, without waiting for anyone."""
        self._pipe.close()

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()
        self.dismiss()


def _spawn(arguments: Sequence[str], log_file: Path, pipes: Sequence[int] = ()) -> subprocess.Popen[bytes]:
    with log_file.open("ab") as log:
        return subprocess.Popen(
            # -P, since the working folder may hold anything, even a folder called `trials`.
            [sys.executable, "-P", "-m", *arguments],
            stdin=subprocess.DEVNULL if pipes else subprocess.PIPE,
            stdout=log,
            stderr=log,
            bufsize=0,
            pass_fds=pipes,
            env=os.environ | FIXED_HASHES,
            # So that Ctrl-C reaches only the run, which ends everything in order.
            start_new_session=True,
        )
