"""Reads wireless-regdb's binary file, by which the kernel decides what a radio may do."""

import struct

_NO_OUTDOOR, _DFS, _NO_IR = 1 << 1, 1 << 2, 1 << 3


def read(data):
    """For each country, its rules as (lowest MHz, highest MHz, dBm, flags)."""
    assert data[:8] == b"RGDB\0\0\0\x14"
    countries = {}
    for entry in range(8, len(data), 4):
        code, pointer = struct.unpack_from(">2sH", data, entry)
        if not pointer:
            return countries
        header, count = data[pointer * 4 : pointer * 4 + 2]
        rules = struct.unpack_from(f">{count}H", data, pointer * 4 + header + header % 2)
        fields = (struct.unpack_from(">xBHII", data, rule * 4) for rule in rules)
        countries[code.decode()] = [
            (low / 1e3, high / 1e3, mbm / 100, flags) for flags, mbm, low, high in fields
        ]
    raise AssertionError("the list of countries has no end")


def use(rules, mhz):
    """None where an access point may not simply start; else whether it may stand outdoors, and its dBm."""
    for low, high, dbm, flags in rules:
        if low <= mhz - 10 and mhz + 10 <= high:
            return None if flags & (_DFS | _NO_IR) else (not flags & _NO_OUTDOOR, dbm)
    return None
