"""A trial as its users read it: tables and a summary."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from trials.results.store import tables
from trials.results.store.stored_trial import StoredTrial
from trials.results.store.summary import summarise

if TYPE_CHECKING:
    import pyarrow


class Trial(StoredTrial):
    """An open trial. `rows`, `arrow`, `summary` and `site` are the public API; see docs/trials.md."""

    def rows(self, table: str) -> Iterator[dict[str, Any]]:
        """One table, row by row."""
        return tables.rows(self, table)

    def arrow(self, table: str) -> "pyarrow.Table":
        """One table, whole. Maps, lists and results' values are JSON text."""
        # pyarrow takes long to import.
        from trials.results.store import arrow

        return arrow.reader(self, table).read_all()

    @property
    def summary(self) -> dict[str, Any]:
        """What summary.json holds, worked out afresh from the tables."""
        with self.snapshot():
            return summarise(self)
