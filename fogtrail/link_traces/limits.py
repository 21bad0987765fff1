"""How large a link trace may be."""

from fogtrail.tables.source import SourceFile

LIMIT_MIB = 64
MOST_ROWS = 1_000_000
LONGEST_DAYS = 7
MOST_MBPS = 100_000
MOST_DELAY_MS = 600_000


def check_duration(duration_s: float, source: SourceFile) -> None:
    if duration_s > LONGEST_DAYS * 86_400:
        source.fail(
            f"lasts longer than the limit of {LONGEST_DAYS} days", "Check the unit of its times, or split it."
        )
