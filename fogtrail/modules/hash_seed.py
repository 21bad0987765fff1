"""Python salts the hash of text, so a set of strings has another order in every process. Modules may not."""

import os
import sys

FIXED_HASHES = {"PYTHONHASHSEED": "0"}


def restart_with_fixed_hashes() -> None:
    """Runs the same command again in this process's place, with the hashes that containers have.

    Call it before anything is read or written. Windows cannot replace a process, so nothing happens there.
    """
    if os.name == "posix" and not FIXED_HASHES.items() <= os.environ.items():
        os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], os.environ | FIXED_HASHES)
