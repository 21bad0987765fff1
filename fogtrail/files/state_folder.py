"""Where a daemon or a client keeps its spool when it is given no folder."""

import os
from pathlib import Path
from urllib.parse import quote


def state_home() -> Path:
    base = (
        os.environ.get("XDG_STATE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".local" / "state"
    )
    return Path(base) / "fogtrail"


def default_state_folder(site_name: str, party: str) -> Path:
    return state_home() / f"site-{quote(site_name, safe='')[:100]}" / party
