"""A seeded simulation of the real engines and task routing, under loss, delay, crashes and partitions."""
