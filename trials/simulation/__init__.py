"""Trials in virtual time: the driver, the simulator, and the fault simulation."""
