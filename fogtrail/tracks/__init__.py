"""Reads GPS tracks as loggers, watches and spreadsheets save them. Start at `reading.read_track`."""
