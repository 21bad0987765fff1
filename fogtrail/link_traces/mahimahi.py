"""Mahimahi's format: each line is a millisecond in which 1,500 bytes can pass, and the last is the period."""

import re
from array import array
from collections import Counter
from collections.abc import Iterator
from itertools import groupby

from fogtrail.link_traces.limits import check_duration
from fogtrail.network.trace import LinkTrace
from fogtrail.tables.layout import COMMENT
from fogtrail.tables.source import SourceFile

_PACKET_MEGABITS = 1500 * 8 / 1e6
# A longer trace is averaged over 10 ms, or 100 ms and so on, which keeps it small enough for a node.
_MOST_STEPS = 300_000
_CHUNK = 1 << 20
_PADDING = ' \t",;\xa0'
_IF_RATES = "If the lines are rates, put a heading such as `mbps` above them."


def is_mahimahi(text: str) -> bool:
    lines = [bare for line in text[:20_000].split("\n")[:200] if (bare := line.strip(_PADDING))]
    lines = [line for line in lines if not COMMENT.match(line)]
    whole = [bool(re.fullmatch(r"-?\d+", line)) for line in lines]
    return bool(whole) and whole[0] and sum(whole) > len(whole) / 2


def read_mahimahi(text: str, source: SourceFile) -> LinkTrace:
    packets, step_ms = Counter[int](), 1
    first_ms, last_ms = None, 0
    for times_ms in _checked_chunks(text, source):
        first_ms, last_ms = times_ms[0] if first_ms is None else first_ms, times_ms[-1]
        check_duration(last_ms / 1000, source)
        while last_ms > step_ms * _MOST_STEPS:
            finer, packets, step_ms = packets, Counter[int](), step_ms * 10
            for step, count in finer.items():
                packets[step // 10] += count
        # Files count their milliseconds from 0 or from 1.
        packets.update((time_ms - bool(first_ms)) // step_ms for time_ms in times_ms)
    if not last_ms:
        source.fail_at(0, "lasts no time, read as Mahimahi's milliseconds", _IF_RATES)
    steps = -(-last_ms // step_ms)
    packets[steps - 1] += packets.pop(steps, 0)
    durations_s, mbps = array("d"), array("d")
    for count, run in groupby(packets.get(step, 0) for step in range(steps - 1)):
        durations_s.append(sum(1 for _ in run) * step_ms / 1000)
        mbps.append(count * _PACKET_MEGABITS * 1000 / step_ms)
    durations_s.append((last_ms - (steps - 1) * step_ms) / 1000)
    mbps.append(packets[steps - 1] * _PACKET_MEGABITS / durations_s[-1])
    source.note("read as Mahimahi: each line is a millisecond in which 1,500 bytes can pass")
    return LinkTrace(durations_s, mbps)


def _checked_chunks(text: str, source: SourceFile) -> Iterator[list[int]]:
    """A fast link has millions of lines, so they are looked at singly only where something is amiss."""
    start, first_line, last_ms = 0, 1, 0
    while start < len(text):
        end = text.find("\n", start + _CHUNK) + 1 or len(text)
        lines = text[start:end].removesuffix("\n").split("\n")
        try:
            times_ms = list(map(int, lines))
        except ValueError:
            times_ms = []
        if not times_ms or times_ms[0] < last_ms or times_ms != sorted(times_ms):
            unended = end == len(text) and not text.endswith("\n")
            times_ms = list(_line_by_line(lines, first_line, last_ms, unended, source))
        if times_ms:
            last_ms, source.at = times_ms[-1], 0
            yield times_ms
        start, first_line = end, first_line + len(lines)


def _line_by_line(
    lines: list[str], first_line: int, last_ms: int, unended: bool, source: SourceFile
) -> Iterator[int]:
    for source.at, line in enumerate(lines, first_line):
        if not (bare := line.strip(_PADDING)) or COMMENT.match(bare):
            continue
        if not re.fullmatch(r"\d{1,18}", bare):
            source.fail(
                f"{bare!r:.40} is not a millisecond, as Mahimahi's lines are", f"Fix the line. {_IF_RATES}"
            )
        if int(bare) < last_ms:
            if unended and source.at == first_line + len(lines) - 1 and len(bare) < len(str(last_ms)):
                source.skip("cut short")
                return
            source.fail(f"the time goes back, from {last_ms} to {bare} ms", f"Sort the lines. {_IF_RATES}")
        last_ms = int(bare)
        yield last_ms
