"""Unmodified HTTP servers as modules: the daemon's side. `fogtrail.services` is the sidecar's."""
