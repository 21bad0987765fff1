"""A node as a host: it holds the copies that the plans give it."""
