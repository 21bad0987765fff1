"""Trials in real time, on this machine or in the field, with their recorder and dashboard."""
