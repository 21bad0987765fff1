"""Which of a table's columns hold a link's rates and delay, and in what units."""

import re
from typing import NamedTuple

from fogtrail.errors import InputError
from fogtrail.tables.headings import Units, heading, megabits_per_s, plain, seconds
from fogtrail.tables.numbers import NumberColumn, is_missing, number_in
from fogtrail.tables.table import Table

_DOWN = frozenset(("down", "dl", "downlink", "download", "downstream", "rx", "received", "recv"))
_UP = frozenset(("up", "ul", "uplink", "upload", "upstream", "tx", "sent"))
_RATE = frozenset(
    ("throughput", "tput", "thr", "goodput", "bandwidth", "bw", "bitrate", "capacity", "datarate")
)
# These name a rate only alone, or with a direction: `loss rate` and a vehicle's `speed` are none.
_PERHAPS_RATE = frozenset(("rate", "speed", "data", "bit", "link", "mean", "avg"))
_SPREAD = frozenset(
    ("min", "max", "std", "stdev", "sd", "var", "jitter", "loss", "target", "offered", "phy", "test")
)
_ONE_WAY = frozenset(("delay", "owd", "oneway"))
_ROUND_TRIP = frozenset(("rtt", "srtt", "ping", "pingavg", "latency", "round", "roundtrip"))
_MAY_NAME_A_RATE = re.compile(r"(?=.*[A-Za-z]{2}).{2,80}")
# G-NetTrack's headings name no units.
_KNOWN_SCALES = {"dlbitrate": 1e-3, "ulbitrate": 1e-3, "pingavg": 1e-3}
# Above this, bare numbers are likelier to be kbit/s.
_MOST_BARE_MBPS = 5_000


class RateChoice(NamedTuple):
    """The user's answers, where a file leaves its rate's column or unit open."""

    column: str | None = None
    unit: str | None = None


class Quantity(NamedTuple):
    """A column, and a reader of its cells in Mbit/s or in seconds."""

    column: int
    read: NumberColumn


def rate_columns(header: list[str]) -> list[int]:
    """Those that name a unit of rate, if any does, or else those that are called a rate."""
    titles = {
        index: heading(name, megabits_per_s)
        for index, name in enumerate(header)
        if _MAY_NAME_A_RATE.fullmatch(name)
    }
    titles = {index: title for index, title in titles.items() if not _SPREAD & set(title.words)}
    sure = [
        index for index, title in titles.items() if title.scale or title.stem in ("dlbitrate", "ulbitrate")
    ]
    return sure or [
        index
        for index, title in titles.items()
        if _RATE & (own := set(title.words))
        or (own and own <= _PERHAPS_RATE | _DOWN | _UP and own & {"rate", *_DOWN, *_UP})
    ]


def rates(table: Table, choice: RateChoice) -> tuple[Quantity, Quantity | None]:
    """The downlink or the only rate, and the uplink."""
    if choice.column is not None:
        return _rate(table, table.chosen_column(choice.column), choice), None
    if not any(table.header):
        return _rate(table, table.width - 1, choice), None
    found = rate_columns(table.header)
    if not found:
        fix = "Head one `mbps`, or choose it with `fogtrail link --rate-column` and `--unit`."
        table.source.fail_at(0, f"has no column of rates among: {', '.join(table.header):.200}", fix)
    found = [index for index in found if not all(map(is_missing, table.sample(index)))] or found
    own = {index: set(heading(table.header[index], megabits_per_s).words) for index in found}
    ups = [index for index in found if own[index] & _UP]
    downs = [index for index in found if own[index] & _DOWN] or [i for i in found if i not in ups]
    if len(downs or ups) > 1:
        cause = f"{' and '.join(map(table.name, (downs or ups)[:2]))} could both be the rate"
        table.source.fail_at(
            table.header_line, cause, "Remove one, or choose with `fogtrail link --rate-column`."
        )
    if not downs:
        table.source.note("it has only an uplink, which serves for both directions")
        return _rate(table, ups[0], choice), None
    return _rate(table, downs[0], choice), _rate(table, ups[0], choice) if len(ups) == 1 else None


def _rate(table: Table, index: int, choice: RateChoice) -> Quantity:
    if choice.unit is not None:
        if (scale := megabits_per_s(choice.unit)) is None:
            raise InputError(
                "--unit", f"{choice.unit!r} is not a unit of rate", "Give bit/s, kbit/s, Mbit/s or MB/s."
            )
        return Quantity(
            index, NumberColumn(table.source, table.sample(index), table.decimal_mark, megabits_per_s, scale)
        )
    fix = "Put the unit in the heading, as in `rate_mbps` or `rate (kbit/s)`, or give `fogtrail link --unit`."
    if any(table.header) or table.width == 1:
        return _with_unit(table, index, megabits_per_s, fix)
    read = table.numbers(index, megabits_per_s)
    if (
        sum((number_in(cell) or 0) > _MOST_BARE_MBPS for cell in table.sample(index))
        > len(table.top_rows) / 2
    ):
        table.source.fail_at(
            0, f"the unit is unclear: as Mbit/s, most rates are over {_MOST_BARE_MBPS:,}", fix
        )
    return Quantity(index, read)


def delay(table: Table) -> tuple[Quantity, bool] | None:
    """The column of delays, and whether they are round trips."""
    for index, name in enumerate(table.header):
        own = set(heading(name, seconds).words)
        spread = _SPREAD & {*own, *re.findall(r"[a-z]+", name.lower())}
        if own & (_ONE_WAY | _ROUND_TRIP) and not spread and any(map(_has_digit, table.sample(index))):
            one_way = {"one", "way"} <= own or bool(own & {"owd", "oneway"}) or not own & _ROUND_TRIP
            fix = "Put the unit in the heading, as in `rtt_ms` or `delay (s)`."
            return _with_unit(table, index, seconds, fix), not one_way
    return None


def duration(table: Table) -> Quantity | None:
    for index, name in enumerate(table.header):
        if heading(name, seconds).stem in ("duration", "dur", "dt"):
            return _with_unit(table, index, seconds, "Put the unit in the heading, as in `duration_ms`.")
    return None


def _with_unit(table: Table, index: int, units: Units, fix: str) -> Quantity:
    title = heading(table.header[index], units)
    scale = title.scale or (None if title.unit else _KNOWN_SCALES.get(plain(table.header[index])))
    in_cells = [
        units(re.sub(r"^[-\d., ]+", "", cell)) for cell in table.sample(index) if re.search("[1-9]", cell)
    ]
    if scale is None and not (in_cells and all(in_cells)):
        table.source.fail_at(table.header_line, f"the unit of {table.name(index)} is unclear", fix)
    return Quantity(index, table.numbers(index, units, scale or in_cells[0] or 1.0))


def _has_digit(cell: str) -> bool:
    return bool(re.search(r"\d", cell))
