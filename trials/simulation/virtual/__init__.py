"""The shipped engines, driven in virtual time. The simulator and the fault simulation both stand on this."""
