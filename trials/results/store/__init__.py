"""A trial's folder: how it is stored, written, read, exported and erased."""
