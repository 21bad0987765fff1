"""Who a node's neighbours are: the paper's algorithm 1."""
