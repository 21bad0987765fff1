"""A benchmark's result: a median with its spread, and the target that it is held to."""

import statistics
from collections.abc import Sequence

import msgspec


class Figure(msgspec.Struct, omit_defaults=True):
    name: str
    unit: str
    # The median of the samples, and the least and the greatest of them.
    value: float
    low: float
    high: float
    at_most: float | None = None
    at_least: float | None = None
    # The baseline, or whatever else the figure rests on.
    note: str = ""

    @classmethod
    def of(cls, name: str, unit: str, samples: Sequence[float], note: str = "", **target: float) -> "Figure":
        return cls(name, unit, statistics.median(samples), min(samples), max(samples), note=note, **target)

    @property
    def is_missed(self) -> bool:
        too_high = self.at_most is not None and self.value > self.at_most
        return too_high or (self.at_least is not None and self.value < self.at_least)

    def __str__(self) -> str:
        spread = f" ({brief(self.low)} to {brief(self.high)})" if self.low != self.high else ""
        bounds = (("at most", self.at_most), ("at least", self.at_least))
        target = ", ".join(f"{word} {brief(bound)}" for word, bound in bounds if bound is not None)
        verdict = f"{'MISSED' if self.is_missed else 'met'}: {target}" if target else ""
        figure = f"{brief(self.value)} {self.unit}".strip() + spread
        return f"{self.name:<46} {figure:<28} {verdict:<20} {self.note}".rstrip()


def brief(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
