"""The tracks that a site's walkers and crowds follow."""

import functools
from pathlib import Path

from fogtrail.errors import InputError
from fogtrail.geo import Point
from fogtrail.tracks.track import Track, TrackOptions

Origin = tuple[float, float] | None


def file_version(path: Path) -> tuple[int, int]:
    try:
        status = path.stat()
    except OSError as error:
        raise InputError(path, f"cannot be read ({error.strerror})", "Check the path.") from None
    return status.st_mtime_ns, status.st_size


def tracks_by_user(path: Path, origin: Origin) -> dict[str | None, Track]:
    """Remembered, so that a file is read once however many of its users walk."""
    return _tracks_by_user(path, origin, file_version(path))


def forget_tracks() -> None:
    _tracks_by_user.cache_clear()


@functools.lru_cache(maxsize=4)
def _tracks_by_user(path: Path, origin: Origin, _version: tuple[int, int]) -> dict[str | None, Track]:
    # Imported late: a daemon has a memory budget.
    from fogtrail.tracks.reading import read_tracks

    options = TrackOptions(date_order="shortest", origin=Point(*origin) if origin else None)
    try:
        return {track.user: track for track in read_tracks(path, options)}
    except InputError as error:
        if " --" not in error.fix or "sumo" in error.fix:
            raise
        how = "Give the option to `fogtrail track FILE > walk.csv`, and use walk.csv."
        if "--origin" in error.fix:
            how = "In a site file, that is the walker's or the crowd's `origin = [LAT, LON]`."
        raise InputError(error.place, error.cause, f"{error.fix} {how}") from None
