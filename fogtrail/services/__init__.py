"""The sidecar: the program that stands beside an unmodified HTTP server, and makes a module of it."""
