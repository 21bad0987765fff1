"""State on its way between nodes: moves, checkpoints and restores."""
