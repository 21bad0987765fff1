"""The paper's claims under each reading of its techniques, on its own links and on Wi-Fi's."""

from collections.abc import Iterator, Mapping, Sequence
from statistics import fmean
from typing import NamedTuple

from msgspec.structs import replace

from edge_node.policies.loading import OPTIMAL, VARIANTS
from trials.studies.reproduction.claims import change
from trials.studies.reproduction.experiments import POLICIES
from trials.studies.reproduction.jobs import BOUND, Job, JobOutcome

Table = list[list[str]]
Outcomes = Mapping[Job, JobOutcome]

# These are `urmila`'s own runs, with the way to its central controller added to each move afterwards.
CHARGED = {"urmila-charged": "urmila", "urmila-linked-charged": "urmila-linked"}
RIVALS = ("maas", "urmila", "maas-linked", "urmila-linked", *CHARGED)
# The paper says that its technique is lower than both baselines on each of these.
CLAIMED = ("pdt_ms", "awct", "handovers", "cmwc", "tit")
_SHOWN = (*CLAIMED, "cmwc_all_moves", "migrations", "artt_ms", "latency_ms", "lost")
_CLOSE = (("radio", 1.0), ("scale", 0.4))
# The mesh has the best rate of the radio's preset.
WIFI = {
    "wifi": (("radio", 1.0),),
    "wifi, close": _CLOSE,
    "wifi, close, mesh": (*_CLOSE, ("node_mbps", 28.9)),
}


class Readings(NamedTuple):
    """Every policy and variant in some settings. A setting is a name, and a job whose policy and seed are replaced."""

    settings: Sequence[tuple[str, Job]]
    seeds: Sequence[int]
    policies: Sequence[str] = POLICIES

    @property
    def jobs(self) -> list[Job]:
        return [
            replace(setting, policy=policy, seed=seed)
            for seed in self.seeds
            for _, setting in self.settings
            for policy in (*self._policies(setting), *[BOUND] * _has_bound(setting))
        ]

    def tables(self, outcomes: Outcomes) -> dict[str, Table]:
        return {
            "means": [["setting", "app", "policy", *_SHOWN], *self._means(outcomes)],
            "claims": [
                ["setting", "app", "metric", "policy", "against", "difference", "verdict"],
                *self._differences(outcomes),
            ],
            "bound": [["setting", "app", "policy", "awct", "bound", "above"], *self._distances(outcomes)],
        }

    def _policies(self, setting: Job) -> list[str]:
        """`optimal`'s search is too slow for the paper's whole site."""
        with_optimal = setting.site == "small" and _has_bound(setting)
        return list(dict.fromkeys((*self.policies, *VARIANTS, *[OPTIMAL] * with_optimal)))

    def _values(self, outcomes: Outcomes, setting: Job, policy: str, metric: str) -> list[float]:
        jobs = (replace(setting, policy=CHARGED.get(policy, policy), seed=seed) for seed in self.seeds)
        found = (outcomes[job][job.seconds] for job in jobs)
        return [one.get(f"{metric}_charged" if policy in CHARGED else metric, one[metric]) for one in found]

    def _means(self, outcomes: Outcomes) -> Iterator[list[str]]:
        for name, setting in self.settings:
            for policy in (*self._policies(setting), *CHARGED):
                means = (fmean(self._values(outcomes, setting, policy, metric)) for metric in _SHOWN)
                yield [name, setting.app, policy, *(f"{mean:.5g}" for mean in means)]

    def _differences(self, outcomes: Outcomes) -> Iterator[list[str]]:
        ours = ("dapt", "dapt-stay")
        challengers = [policy for policy in self.policies if policy not in (*ours, *RIVALS)]
        pairs = [(policy, rival) for policy in ours for rival in RIVALS] + [("dapt-stay", "dapt")]
        pairs += [(policy, rival) for policy in challengers for rival in (*ours, "urmila-linked")]
        for name, setting in self.settings:
            for metric in (*CLAIMED, "cmwc_all_moves", "latency_ms"):
                for pair in pairs:
                    values = (self._values(outcomes, setting, policy, metric) for policy in pair)
                    yield [name, setting.app, metric, *pair, *change(*values)]

    def _distances(self, outcomes: Outcomes) -> Iterator[list[str]]:
        for name, setting in self.settings:
            for policy in self._policies(setting) if _has_bound(setting) else ():
                costs, bounds = (self._values(outcomes, setting, who, "awct") for who in (policy, BOUND))
                means = (f"{fmean(values):.5g}" for values in (costs, bounds))
                yield [name, setting.app, policy, *means, change(costs, bounds)[0]]


def _has_bound(setting: Job) -> bool:
    """A radio lets a walker keep a node outside its disc, which the bound does not allow for."""
    return "radio" not in dict(setting.changes)


def on_paper_links(bases: Sequence[Job], seeds: Sequence[int], policies: Sequence[str]) -> Readings:
    return Readings([("paper", base) for base in bases], seeds, policies)


def on_wifi(bases: Sequence[Job], seeds: Sequence[int], policies: Sequence[str]) -> Readings:
    settings = [(name, replace(base, changes=changes)) for name, changes in WIFI.items() for base in bases]
    return Readings(settings, seeds, policies)
