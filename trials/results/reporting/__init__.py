"""Reports on one trial, and comparisons of several."""

import logging

# On a new machine it would announce its font cache among a command's progress.
logging.getLogger("matplotlib").setLevel(logging.WARNING)
