"""A node as a controller: it keeps each of its devices' plans (the paper's algorithms 2 and 3)."""
