"""The state of a local run's links, in a file that all of its processes map into memory.

There is no lock, since a paused or killed node might be holding it. Two processes that add to one link within
the same microsecond can lose one addition, which is one message's time on that link.
"""

import mmap
from collections.abc import Sequence
from pathlib import Path
from typing import cast

from fogtrail.network.model import link_names
from fogtrail.network.paths import ACCESS_CELLS
from fogtrail.network.shared_link import CELLS, Cells, LinkName

_ROW_BYTES = 8 * max(CELLS, ACCESS_CELLS)


class LinkTable:
    """A row of numbers for each link and each device. Whoever opens it first makes it, all zeros."""

    def __init__(self, file: Path, nodes: Sequence[str], devices: Sequence[str]) -> None:
        self.links = list(link_names(nodes, devices))
        keys: list[LinkName | str] = [*self.links, *devices]
        self._rows = {key: row for row, key in enumerate(keys)}
        with file.open("a+b") as opened:
            if not opened.tell():
                opened.truncate(len(keys) * _ROW_BYTES)
            self._memory = memoryview(mmap.mmap(opened.fileno(), len(keys) * _ROW_BYTES))

    def cells(self, key: LinkName | str) -> Cells | None:
        """None for a device that the site does not list."""
        row = self._rows.get(key)
        if row is None:
            return None
        return cast(Cells, self._memory[row * _ROW_BYTES : (row + 1) * _ROW_BYTES].cast("d"))
