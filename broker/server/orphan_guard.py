"""Keeps a child process from outliving us."""

import subprocess


class OrphanGuard:
    """Sends the process a signal if we end before `release`, however we end: a pipe closes even on `kill -9`."""

    def __init__(self, pid: int, signal_name: str = "KILL") -> None:
        watch = ["sh", "-c", 'read -r _ || kill -s "$0" "$1"', signal_name, str(pid)]
        self._watcher = subprocess.Popen(watch, stdin=subprocess.PIPE, start_new_session=True)

    def release(self) -> None:
        if self._watcher.returncode is None:
            self._watcher.communicate(b"\n")
