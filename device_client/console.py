"""What a laptop's user sees: a live status line on a terminal, and results as JSON lines otherwise."""

import shutil
from collections.abc import Callable
from typing import TextIO

from fogtrail.modules.values import to_json
from fogtrail.protocol.records import AnyRecord, DeviceStatus, Event, Handover, Position, TaskDone


class Console:
    """The client's output: a status line, or results as JSON lines."""

    def __init__(self, log: TextIO, *, prints_results: bool) -> None:
        # Says why no results are coming; set once there is a client to ask.
        self.obstacle: Callable[[], str | None] = lambda: None
        self.failed = self._is_inexact = False
        self._log, self._prints_results, self._is_terminal = log, prints_results, log.isatty()
        self._task: TaskDone | None = None
        self._position: Position | None = None
        self._told: str | None = None
        self._statuses = self._width = 0

    def show(self, record: AnyRecord) -> None:
        if isinstance(record, TaskDone):
            self._task = record
            if self._prints_results:
                print(f'{{"seq": {record.seq}, "value": {to_json(record.value)}}}', flush=True)
        elif isinstance(record, Position):
            self._position = record
        elif isinstance(record, Handover):
            self._say(f"{record.device}: {record.source} -> {record.destination} ({record.reason})")
        elif isinstance(record, Event):
            self._is_inexact |= record.kind == "results-inexact"
            self._say(record.text)
        elif isinstance(record, DeviceStatus):
            self._show_status(record)

    def _show_status(self, status: DeviceStatus) -> None:
        if status.final:
            self.failed = status.lost > 0 or self._is_inexact
            counts = f"{status.completed} of {status.sent} tasks completed, {status.lost} lost"
            counts += f", {status.skipped} readings skipped" if status.skipped else ""
            caution = "; state was lost, so the later results are not exact" * self._is_inexact
            self._say(f"{status.device}: {counts}{caution}")
            return
        self._statuses += 1
        # The first status comes before any connection has had a chance.
        obstacle = self.obstacle() if self._statuses > 1 else None
        if obstacle and obstacle != self._told:
            self._say(f"{status.device}: {obstacle}")
        self._told = obstacle
        if self._is_terminal:
            line = self._status_line(status)[: shutil.get_terminal_size().columns - 1]
            # Only a carriage return, which every terminal understands.
            print(f"\r{line:{self._width}}", end="", file=self._log, flush=True)
            self._width = len(line)

    def _status_line(self, status: DeviceStatus) -> str:
        task, position = self._task, self._position
        parts = [
            f"node {status.controller or 'none'}",
            f"{task.latency_ms:.1f} ms" if task else "no result yet",
        ]
        parts.append(
            f"{status.completed} done, {status.sent - status.completed - status.lost} waiting, {status.lost} lost"
        )
        parts += ["STATE LOST"] * self._is_inexact
        if position is None or status.t - position.t > 3:
            parts.append("no fix")
        else:
            parts.append(f"GPS {position.accuracy_m:.0f} m" if position.accuracy_m else "GPS ok")
        return " | ".join([*parts, *([to_json(task.value)] if task else [])])

    def _say(self, text: str) -> None:
        erase = f"\r{'':{self._width}}\r" if self._width else ""
        print(f"{erase}{text}", file=self._log, flush=True)
        self._width = 0
