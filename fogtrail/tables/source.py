"""The file that is being read: the user's options for it, the place reached, and what was assumed."""

from dataclasses import dataclass
from datetime import tzinfo
from typing import Literal, NoReturn

from fogtrail.errors import InputError

# "shortest" takes whichever reading spans less time, for callers that need only the intervals.
DateOrder = Literal["dmy", "mdy", "ymd", "shortest"]


@dataclass(frozen=True)
class TableOptions:
    """The user's answers to what a file leaves open. Columns go by name, or by number from 1."""

    lat_column: str | None = None
    lon_column: str | None = None
    time_column: str | None = None
    date_order: DateOrder | None = None
    zone: tzinfo | None = None
    encoding: str | None = None


class SourceFile:
    """A user's file while it is read. Errors and notes name the place `at`, which counts in `unit`."""

    def __init__(self, place: object, options: TableOptions | None = None) -> None:
        self.place, self.options = place, options or TableOptions()
        self.unit, self.at = "line", 0
        self._notes: dict[str, None] = {}
        self._skipped: dict[str, tuple[int, str]] = {}

    def note(self, text: str) -> None:
        self._notes[text] = None

    def skip(self, why: str) -> None:
        count, first = self._skipped.get(why) or (0, f"{self.unit} {self.at}")
        self._skipped[why] = (count + 1, first)

    def fail(self, cause: str, fix: str) -> NoReturn:
        place = f"{self.place}, {self.unit} {self.at}" if self.at else self.place
        raise InputError(place, cause, fix) from None

    def fail_at(self, at: int, cause: str, fix: str) -> NoReturn:
        """`at` is 0 for a fault of the whole file."""
        self.at = at
        self.fail(cause, fix)

    def skipped_notes(self) -> list[str]:
        return [
            f"left out {count} {'entry' if count == 1 else 'entries'} {why} (first at {first})"
            for why, (count, first) in self._skipped.items()
        ]

    def notes(self) -> list[str]:
        return [*self._notes, *self.skipped_notes()]
