"""What all of a node's transfers of state share: its links' windows, and the values that it holds."""
