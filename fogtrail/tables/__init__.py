"""Reads tables as loggers and spreadsheets save them. Start at `table.open_table`."""
