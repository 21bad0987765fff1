"""Carries records from a node or a device to the recorder, through a spool on disk."""
