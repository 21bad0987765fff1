"""The link layer: packets between neighbours, failure detection, and emulated links. Start at `layer`."""
