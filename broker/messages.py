"""The released path of two types that policy files import. They are defined in `fogtrail.protocol`."""

from fogtrail.protocol.control import Beacon, Whereabouts

__all__ = ["Beacon", "Whereabouts"]
