"""What this operating system can do."""

import sys

USE_LINUX = "Use a Linux machine, or WSL on Windows."


def can_run_nodes() -> bool:
    """Nodes, and so local runs, need Unix's process groups, signals and sockets. Containers need Linux itself."""
    try:
        import fcntl  # noqa: F401
    except ImportError:
        return False
    return sys.platform != "win32"
