"""Reads a survey from a table: distance, signal and perhaps throughput."""

import re
from array import array
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fogtrail.errors import InputError
from fogtrail.tables.archives import read_source
from fogtrail.tables.headings import Units, heading, megabits_per_s, metres, named_column, plain
from fogtrail.tables.layout import RowTest
from fogtrail.tables.numbers import NumberColumn, number_in
from fogtrail.tables.source import SourceFile
from fogtrail.tables.table import Table, open_table
from trials.studies.survey.fit import Floats, SignalSamples

LIMIT_MIB, MOST_ROWS = 64, 1_000_000
_FURTHEST_M = 100_000.0
# What drivers and loggers write when they heard nothing, unless weaker signals show that it is a real one.
_UNHEARD_DBM, _ALWAYS_UNHEARD_DBM = -100.0, -127.0


def _dbm(unit: str) -> float | None:
    return 1.0 if unit.lower() == "dbm" else None


@dataclass(frozen=True)
class SurveyOptions:
    """The user's answers to what a file leaves open. Columns go by name, or by number from 1."""

    distance_column: str | None = None
    rssi_column: str | None = None
    mbps_column: str | None = None
    rate_unit: str | None = None
    # Pairs of a column and the value that a row must have there.
    where: tuple[tuple[str, str], ...] = ()


@dataclass(frozen=True)
class _Quantity:
    """What a column may hold, and the headings that say so."""

    name: str
    option: str
    units: Units
    stems: str

    def columns(self, header: list[str]) -> list[int]:
        """Those with the standard name, or else with any of the usual ones."""
        exact = [index for index, name in enumerate(header) if plain(name) == plain(self.name)]
        stems = (heading(name, self.units).stem or plain(name) for name in header)
        return exact or [index for index, stem in enumerate(stems) if re.fullmatch(self.stems, stem)]


_DISTANCE = _Quantity("distance_m", "--distance-column", metres, r"(receiver)?dist(ance)?m?|range")
_SIGNAL = _Quantity(
    "rssi_dbm", "--rssi-column", _dbm, r"(mean|avg)?(rssi|signal(strength|level)?)(mean|avg)?(dbm)?|dbm"
)
_RATE = _Quantity("mbps", "--mbps-column", megabits_per_s, r"throughput|goodput|(bit)?rate|[kmg](bps|bits)")


def read_samples(path: Path, options: SurveyOptions) -> tuple[SignalSamples, list[str]]:
    """With notes on what was assumed or left out."""
    source = SourceFile(path)
    table = _open(read_source(source, path, LIMIT_MIB), source, options)
    table.limit_rows(MOST_ROWS, "samples")
    distance = _required(table, _DISTANCE, options.distance_column)
    signal = _required(table, _SIGNAL, options.rssi_column)
    rate = _column(table, _RATE, options.mbps_column)
    conditions = [(table.chosen_column(name), value) for name, value in options.where]
    read_distance, read_signal = table.numbers(distance, metres), table.numbers(signal, _dbm)
    read_rate = None if rate is None else _rate_reader(table, rate, options.rate_unit)
    figures = array("d")
    for row in table.rows([distance, signal, *([] if rate is None else [rate])]):
        table.check_width(row)
        if not all(_is_same(row[index], value) for index, value in conditions):
            continue
        distance_m, dbm = read_distance(row[distance]), read_signal(row[signal])
        mbps = read_rate(row[rate]) if read_rate and rate is not None else np.nan
        if distance_m != distance_m:
            source.skip("with no distance")
            continue
        if not 0 <= distance_m <= _FURTHEST_M:
            source.fail(f"{distance_m:g} m is not a distance from a node", "Give 0 to 100,000 metres.")
        if dbm > 0:
            source.fail(f"a signal of {dbm:g} is not in dBm", "Give dBm, which are below zero, as in -67.")
        if mbps < 0:
            source.fail(f"the throughput {mbps:g} is below zero", "Fix the line. Zero is an outage.")
        figures.extend((distance_m, dbm, mbps))
    if not figures:
        fix = "Check the values of --where." if conditions else "Put a distance and a signal in each row."
        source.fail_at(0, "has no samples", fix)
    if [table.header[index] for index in (distance, signal)] != [_DISTANCE.name, _SIGNAL.name] or (
        table.header[2:] not in ([], [_RATE.name])
    ):
        chosen = [index for index, _ in conditions]
        table.note_columns(
            {"distance": [distance], "signal": [signal], "throughput": [rate], "choice of rows": chosen}
        )
    distances_m, signals_dbm, rates = np.frombuffer(figures).reshape(-1, 3).T
    return SignalSamples(distances_m, _only_heard(signals_dbm, source), rates), source.notes()


def _open(text: str, source: SourceFile, options: SurveyOptions) -> Table:
    def test(header: list[str]) -> RowTest | None:
        wanted = options.distance_column
        found = [named_column(header, wanted)] if wanted else _DISTANCE.columns(header)
        if not found or (index := found[0]) is None or (wanted or "").isdecimal():
            return None
        return lambda row: index < len(row) and bool(re.match(r"[+-]?[.,]?\d", row[index]))

    table = open_table(text, source, test) or open_table(text, source)
    if table is None:
        source.fail(
            "has no table of samples", "Give CSV with the columns distance_m, rssi_dbm and perhaps mbps."
        )
    return table


def _column(table: Table, quantity: _Quantity, wanted: str | None) -> int | None:
    if wanted:
        return table.chosen_column(wanted)
    found = quantity.columns(table.header)
    if len(found) > 1:
        cause = f"{' and '.join(map(table.name, found[:4]))} could each be its `{quantity.name}`"
        table.source.fail_at(0, cause, f"Choose one with {quantity.option}.")
    return found[0] if found else None


def _required(table: Table, quantity: _Quantity, wanted: str | None) -> int:
    if (index := _column(table, quantity, wanted)) is None:
        has = f", one of: {', '.join(table.header):.300}" if any(table.header) else ", by its number from 1"
        table.source.fail_at(0, f"has no column `{quantity.name}`", f"Name it with {quantity.option}{has}.")
    found = heading(table.header[index], quantity.units)
    if found.unit and found.scale is None:
        cause = f"the unit of {table.name(index)} is not known"
        table.source.fail_at(0, cause, f"Convert the column, and call it `{quantity.name}`.")
    return index


def _rate_reader(table: Table, index: int, unit: str | None) -> NumberColumn:
    if unit:
        if (scale := megabits_per_s(unit)) is None:
            raise InputError(
                "--rate-unit", f"{unit!r} is not a rate's unit", "Use Mbit/s, kbit/s, B/s or the like."
            )
        return NumberColumn(table.source, table.sample(index), table.decimal_mark, megabits_per_s, scale)
    has_bare_numbers = any(number_in(cell) for cell in table.sample(index))
    if heading(table.header[index], megabits_per_s).scale is None and has_bare_numbers:
        cause = f"the unit of {table.name(index)} is unclear"
        table.source.fail_at(0, cause, "Give it with --rate-unit, as Mbit/s, kbit/s or B/s.")
    return table.numbers(index, megabits_per_s)


def _is_same(cell: str, wanted: str) -> bool:
    return cell == wanted or ((number := number_in(wanted)) is not None and number == number_in(cell))


def _only_heard(signals_dbm: Floats, source: SourceFile) -> Floats:
    unheard = (signals_dbm == 0) | (signals_dbm <= _ALWAYS_UNHEARD_DBM)
    if not (signals_dbm[~unheard] < _UNHEARD_DBM).any():
        unheard |= signals_dbm == _UNHEARD_DBM
    if marks := [f"{mark:g}" for mark in np.unique(signals_dbm[unheard])[:3]]:
        source.note(f"a signal of {' or '.join(marks)} counts as nothing heard, in {unheard.sum():,} samples")
    if empty := np.isnan(signals_dbm).sum():
        source.note(f"a missing signal counts as nothing heard, in {empty:,} samples")
    return np.where(unheard, np.nan, signals_dbm)
