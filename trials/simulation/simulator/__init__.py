"""The simulator: the shipped engines in virtual time, with tasks accounted for in bulk."""
