"""Tells a link trace's format by its content, and reads it."""

import re
from datetime import UTC
from pathlib import Path

from fogtrail.link_traces.columns import RateChoice
from fogtrail.link_traces.json_steps import json_table
from fogtrail.link_traces.limits import LIMIT_MIB
from fogtrail.link_traces.mahimahi import is_mahimahi, read_mahimahi
from fogtrail.link_traces.table import FORMATS, rate_table, read_steps
from fogtrail.network.trace import LinkTrace
from fogtrail.tables.archives import read_source
from fogtrail.tables.source import SourceFile, TableOptions


def read_link_trace(
    path: Path | str, rate_column: str | None = None, unit: str | None = None, time_column: str | None = None
) -> tuple[LinkTrace, list[str]]:
    """The trace, and notes on what was assumed. The other arguments are the options of `fogtrail link`."""
    # Only intervals matter, so neither the zone nor the order of a date has to be asked for.
    source = SourceFile(path, TableOptions(time_column=time_column, date_order="shortest", zone=UTC))
    text = read_source(source, Path(path), LIMIT_MIB)
    choice = RateChoice(rate_column, unit)
    if not re.search(r"\w", text):
        source.fail("is empty", FORMATS)
    if re.match(r'\s*(\{\s*["}]|\[\s*[\[{\]])', text):
        trace = read_steps(json_table(text, source), choice)
    elif choice == RateChoice() and is_mahimahi(text):
        trace = read_mahimahi(text, source)
    else:
        trace = read_steps(rate_table(text, source, choice), choice)
    if trace.down is not None and not trace.down.mean_mbps:
        source.note("its rate is always zero, so the link is never up")
    return trace, source.notes()
