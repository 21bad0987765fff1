"""What runs on the operator's machine: local runs, the simulator, the recorder and reports."""

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from trials.results.store.reader import Trial

__all__ = ["open_trial"]


def open_trial(folder: str | Path) -> "Trial":
    """Opens a trial's folder for reading, whether it is finished, interrupted or still being recorded."""
    # Every command starts in this package, the node's daemon too, and that has no numpy.
    from trials.results.store.reader import Trial

    return Trial(Path(folder))
