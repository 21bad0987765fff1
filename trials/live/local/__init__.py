"""A whole site on this machine, with real brokers, daemons and clients."""
