"""State on its way to another node: moves, checkpoints and restores."""
