"""Starts brokers and other servers on this machine, and ends them with their parent."""
