"""Reads measured links, in the formats in which they are published. Start at `reading.read_link_trace`."""
