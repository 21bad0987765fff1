"""Runs tasks through modules: instances, their containers, and the mirror of their state."""
