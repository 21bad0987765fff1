"""Fits the radio model to measured signal and throughput."""
