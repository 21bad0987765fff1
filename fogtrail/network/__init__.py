"""The network as every driver sees it: shared links, connections over them, traces and the radio."""
