"""What every reader of tracks hands its points to."""

import math
import re
from collections.abc import Iterable
from itertools import islice, pairwise

from fogtrail.errors import InputError
from fogtrail.geo import moved
from fogtrail.tables.angles import check_position
from fogtrail.tables.source import SourceFile
from fogtrail.tracks import track as limits
from fogtrail.tracks.ordering import in_time_order, time_span_s
from fogtrail.tracks.strays import without_jumps, without_vague_fixes
from fogtrail.tracks.track import Segment, Track, TrackOptions, TrackPoint

_MOST_LISTED = 8
_FURTHEST_FROM_ORIGIN_M = 200_000


class TrackBuilder(SourceFile):
    """A file's points, by user, held to the limits. They may come in any order, with users interleaved."""

    options: TrackOptions

    def __init__(self, place: object, options: TrackOptions) -> None:
        super().__init__(place, options)
        self.count = 0
        self.dated = True
        self._users: dict[str | None, list[Segment]] = {}
        # The parts that the file names, such as a GPX file's tracks, and the first segment that is in none.
        self._parts: dict[str, list[Segment]] = {}
        self._unnamed_from = 0
        self._is_in_metres = self._is_exact = False
        self._most_points: int | None = None
        # The users who are still there after their last point.
        self.staying: set[str] = set()

    def simulated(self, most_points: int | None = None) -> None:
        """The file is a mobility simulator's. Its times have no date, and no fix is a stray."""
        self.dated, self._is_exact, self._most_points = False, True, most_points

    def add(
        self,
        lat: float,
        lon: float,
        time_s: float | None,
        accuracy_m: float | None = None,
        user: str | None = None,
    ) -> None:
        if not (-90 <= lat <= 90 and -180 <= lon <= 180):
            check_position(lat, lon, self)
        if lat == lon == 0 and not self._is_in_metres:
            self.skip("at (0, 0), which loggers write when they have no fix")
            return
        self.count += 1
        self.expect(self.count)
        # Apps write 0 or -1 where they do not know the error.
        stated_m = accuracy_m if accuracy_m is not None and accuracy_m > 0 else None
        self._users.setdefault(user or None, [[]])[-1].append(TrackPoint(lat, lon, time_s, stated_m))

    def add_metres(
        self,
        east_m: float,
        north_m: float,
        time_s: float | None,
        accuracy_m: float | None = None,
        user: str | None = None,
    ) -> None:
        if self.options.origin is None:
            fix = "Say where (0, 0) is with --origin LAT,LON, or export it in WGS 84 degrees."
            unit = "in metres" if self._is_exact else "not in degrees"
            self.fail(f"its positions, such as ({east_m:g}, {north_m:g}), are {unit}", fix)
        if not math.hypot(east_m, north_m) <= _FURTHEST_FROM_ORIGIN_M:
            cause = (
                f"({east_m:.0f}, {north_m:.0f}) is over {_FURTHEST_FROM_ORIGIN_M // 1000} km from the origin"
            )
            self.fail(cause, "If it is on a map grid such as UTM, export it in WGS 84 degrees.")
        self._is_in_metres = True
        point = moved(self.options.origin, east_m, north_m)
        self.add(point.lat, point.lon, time_s, accuracy_m, user)

    def expect(self, points: int) -> None:
        """A reader that can count cheaply calls this first, to refuse a huge file without parsing it."""
        if points > (most := self._most_points or limits.MOST_POINTS):
            cause = f"there are more than the limit of {most:,} points"
            self.fail(cause, "Split it or thin it out.")

    def expect_each(self, points: Iterable[object]) -> None:
        self.expect(sum(1 for _ in islice(points, limits.MOST_POINTS + 1)))

    def expect_tags(self, names: str, text: str) -> None:
        """`names` are the XML elements that stand for a point, with `|` between them."""
        self.expect_each(re.finditer(rf"<(?:[\w.-]{{1,20}}:)?(?:{names})[\s/>]", text, re.I))

    def end_segment(self, user: str | None = None) -> None:
        segments = self._users.get(user or None)
        if segments and segments[-1]:
            segments.append([])

    def end_part(self, name: str) -> None:
        """Names what was added for no user since the last part. Parts that share their time are users."""
        self.end_segment()
        if segments := self._users.get(None, [])[self._unnamed_from : -1]:
            self._unnamed_from += len(segments)
            self._parts.setdefault(name or str(len(self._parts) + 1), []).extend(segments)

    def damaged(self, cause: str) -> None:
        """Where a reader can go no further. It returns only if the user asked to salvage the rest."""
        if not self.options.salvage:
            keep = "keep what comes before this place with `fogtrail track --salvage`"
            self.fail(cause, f"Export it again, or {keep}.")
        self.note(f"stopped at {self.unit} {self.at}, where it {cause}")

    def tracks(self) -> list[Track]:
        """A track for each user, in the order of their first points; or only that of `options.user`."""
        if not self.count:
            cause = "; ".join(["holds no positions", *self.skipped_notes()])
            raise InputError(self.place, cause, "Export a track that was recorded with a GPS fix.")
        if self.options.origin is not None and not self._is_in_metres:
            self.note("its positions are in degrees, so the origin is not used")
        users = self._by_user()
        wanted = self.options.user
        if wanted is not None:
            check_user(self.place, wanted, users, "--user")
        notes = self.notes()
        return [self._cleaned(user, users[user], notes) for user in users if wanted in (None, user)]

    def _by_user(self) -> dict[str | None, list[Segment]]:
        self.end_part("")
        users = self._users
        if list(users) == [None]:
            return dict(self._parts.items()) if self._parts_coincide() else users
        # Positions with no name beside named ones are nobody's for sure, so they are kept apart.
        return {user or "unnamed": segments for user, segments in users.items()}

    def _parts_coincide(self) -> bool:
        if len(self._parts) < 2:
            return False
        spans = [(span, part) for part in self._parts.values() if (span := time_span_s(part))]
        for ((start_s, end_s), a), ((next_start_s, next_end_s), b) in pairwise(
            sorted(spans, key=lambda entry: entry[0])
        ):
            shared_s = min(end_s, next_end_s) - next_start_s
            if a != b and shared_s > min(end_s - start_s, next_end_s - next_start_s) / 4:
                return True
        return False

    def _cleaned(self, user: str | None, segments: list[Segment], notes: list[str]) -> Track:
        track = Track([segment for segment in segments if segment], self.dated, list(notes), user)
        track.is_exact, track.stays = self._is_exact, user in self.staying
        for step in () if self._is_exact else (without_vague_fixes, in_time_order, without_jumps):
            track.segments, found = step(track.segments)
            track.notes += found
        return track


def listed_users(users: Iterable[str | None]) -> str:
    names = [f"`{user:.40}`" for user in users if user is not None]
    more = f" and {len(names) - _MOST_LISTED:,} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more


def check_user(place: object, wanted: str | None, users: Iterable[str | None], option: str) -> None:
    """Raises InputError unless `wanted` picks exactly one. `option` is how the user gives it."""
    known = list(users)
    if wanted is None and len(known) > 1:
        cause = f"holds {len(known):,} users ({listed_users(known)})"
        raise InputError(place, cause, f"Pick one with {option}.")
    if wanted is not None and known == [None]:
        raise InputError(place, f"names no users, so it has no `{wanted}`", f"Leave out {option}.")
    if wanted is not None and wanted not in known:
        raise InputError(place, f"has no user `{wanted}`", f"Give {option} one of: {listed_users(known)}.")
