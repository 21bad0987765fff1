"""One user's track, and the options that settle how a file is read."""

from dataclasses import dataclass, field
from typing import NamedTuple

from fogtrail.geo import Point
from fogtrail.tables.source import TableOptions

LIMIT_MIB = 64
MOST_POINTS = 1_000_000
DEEPEST_NESTING = 64
# Times that imply more than the speed of sound are not the times of a journey.
FASTEST_MPS = 340.0


class TrackPoint(NamedTuple):
    lat: float
    lon: float
    # Seconds since 1970, or since some other start in a track that is not `dated`.
    time_s: float | None = None
    # The error that the receiver stated.
    accuracy_m: float | None = None


Segment = list[TrackPoint]


@dataclass(frozen=True)
class TrackOptions(TableOptions):
    """The user's answers to what a track's file leaves open."""

    salvage: bool = False
    # Whose positions to keep, of a file that has several users.
    user: str | None = None
    # Where (0, 0) is, for a file in metres east and north.
    origin: Point | None = None


@dataclass
class Track:
    """One user's positions, in the order in which they were walked. No segment is empty."""

    segments: list[Segment]
    # False where the times are clock readings or a stopwatch's, with no date.
    dated: bool = True
    # What was assumed or left out, for the user to see.
    notes: list[str] = field(default_factory=list)
    # As the file names them, if it does.
    user: str | None = None
    # A mobility simulator wrote it, so every point and pause is meant.
    is_exact: bool = False
    # Whether the user is still there after the last point, as an ns-2 node is.
    stays: bool = False

    @property
    def points(self) -> list[TrackPoint]:
        return [point for segment in self.segments for point in segment]
