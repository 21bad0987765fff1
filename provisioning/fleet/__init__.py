"""The fleet folder on the operator's machine, and what the operator does to a running fleet."""
