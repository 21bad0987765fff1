"""The trials that one recorder looks after: the open one, the stopped ones, and the folder for the rest.

All of it blocks, and runs on the intake's thread.
"""

import contextlib
import time
from pathlib import Path
from typing import Any

from fogtrail.errors import InputError
from fogtrail.site import Site
from trials.live.recording.routing import RecordRouter, TrialTarget
from trials.results.store.schema import TABLES_FILE, Setup
from trials.results.store.writer import TrialWriter

# A stopped trial is closed again, and its summary rewritten, once late records have ceased for this long.
_LINGER_S = 3.0


class OpenTrials:
    """The trial folders that one recorder writes to."""

    def __init__(self, intake: RecordRouter, site: Site, outside: Path | None) -> None:
        self.current: TrialTarget | None = None
        self.outside: TrialTarget | None = None
        self._last: TrialTarget | None = None
        self._targets = intake.targets
        if outside is None:
            return
        if (outside / TABLES_FILE).exists():
            self.outside = TrialTarget.of(TrialWriter(outside))
        else:
            self.outside = TrialTarget.of(
                TrialWriter.create(outside, site, Setup("field", details={"trials": []}))
            )
        if "trials" not in self.outside.facts.setup.details:
            self.outside.writer.close()
            raise InputError(outside, "is a trial", "Keep what falls between trials in a folder of its own.")
        self._targets.append(self.outside)
        for name in self._known():
            with contextlib.suppress(InputError):  # It has been moved away since.
                self._targets.append(TrialTarget.closed(Path(name)))
        if self._targets[-1] is not self.outside and self._targets[-1].facts.status == "recording":
            self.resume(self._targets[-1].folder)

    def start(self, folder: Path, site: Site, setup: Setup) -> None:
        self._refuse_a_second(folder)
        self._open(TrialWriter.create(folder, site, setup, bounded=self.outside is not None))

    def resume(self, folder: Path) -> None:
        if self.current and self.current.folder.resolve() == folder.resolve():
            return
        self._refuse_a_second(folder)
        if (status := TrialTarget.closed(folder).facts.status) != "recording":
            raise InputError(
                folder, f"this trial is {status}, and is never overwritten", "Give a new folder."
            )
        self._open(TrialWriter(folder))

    def begin(self, at_s: float) -> None:
        if self.current:
            self.current.writer.facts.zero_s = at_s - self.current.origin_s
            self.current.writer.commit()

    def stop(self, at_s: float, interrupted: bool, unstored: list[str]) -> dict[str, Any]:
        if self.current is None:
            raise InputError("the recorder", "no trial is open", "Start one first.")
        target = self._last = self.current
        self.current = None
        writer, target.opened = target.writer, None
        if self.outside is None:
            self._targets.remove(target)
        writer.facts.stopped_s = at_s - target.origin_s
        writer.facts.unstored = unstored
        return writer.finish(interrupted=interrupted)

    def zero_at(self, folder: Path | None) -> float:
        """The one call here that does not block. With no such trial, it gives the present."""
        known = (
            target for target in reversed([*self._targets, self._last]) if target and target.folder == folder
        )
        target = self.outside if folder is None else next(known, None)
        return target.origin_s + target.facts.zero_s if target else time.monotonic()

    def close_stopped(self, folder: Path | None) -> dict[str, Any] | None:
        """The trial's new summary, if late records had opened it again."""
        return next((_close(t) for t in self._targets if t.folder == folder and t is not self.current), None)

    def close_idle(self) -> None:
        for target in self._targets:
            if (
                target not in (self.current, self.outside)
                and time.monotonic() - target.touched_at > _LINGER_S
            ):
                _close(target)

    def close(self) -> None:
        with contextlib.ExitStack() as each:
            for target in self._targets:
                each.callback(_close, target)

    def _known(self) -> list[str]:
        return self.outside.writer.facts.setup.details["trials"] if self.outside else []

    def _refuse_a_second(self, folder: Path) -> None:
        if self.current:
            raise InputError(
                folder, f"the trial in {self.current.folder} is still open", "Stop that one first."
            )

    def _open(self, writer: TrialWriter) -> None:
        self.current, place = TrialTarget.of(writer), writer.folder.resolve()
        self._targets[:] = [*(t for t in self._targets if t.folder.resolve() != place), self.current]
        if self.outside:
            known = self._known()
            known[:] = [*(name for name in known if name != str(place)), str(place)]
            self.outside.writer.commit()


def _close(target: TrialTarget) -> dict[str, Any] | None:
    writer, target.opened = target.opened, None
    return writer.close() if writer else None
