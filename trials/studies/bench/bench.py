"""What every benchmark works with: small sites, written to a scratch folder and run as the product ships."""

import contextlib
import itertools
import shutil
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tomli_w
from numpy.typing import NDArray

from fogtrail.apps.sensors import open_sensor
from fogtrail.errors import RunError
from fogtrail.geo import Point, moved
from fogtrail.modules.reference import run_application
from fogtrail.modules.values import decode
from fogtrail.site import Links, Node, Site, SiteFile, Walker
from fogtrail.site_file import load_site, site_text
from trials.live.local.testbed import RunSettings, Testbed, open_testbed
from trials.results.store.reader import Trial

NO_DELAY = Links(
    device_ms=0, up_ms=(0,), cluster_ms=(0,), device_up_mbps=1e6, device_down_mbps=1e6, node_mbps=1e6
)
_ORIGIN = Point(0.5, 0.5)


def roomy_node(name: str, level: int, east_m: float = 0.0, slots: int = 1000) -> Node:
    point = moved(_ORIGIN, east_m, 0)
    return Node(name, level, point.lat, point.lon, mips=1e6, slots=slots, ram_mb=1e6)


def standing(name: str, app: str) -> Walker:
    return Walker(name, app, lat=_ORIGIN.lat, lon=_ORIGIN.lon)


# The parent is there to take the checkpoints.
ONE_NODE = (roomy_node("a", 1), roomy_node("parent", 2))


class Tasks(NamedTuple):
    due_s: NDArray[np.float64]
    latency_ms: NDArray[np.float64]
    interrupted: NDArray[np.bool_]


@dataclass
class Bench:
    """The scratch folder and options with which benchmarks run their sites."""

    folder: Path
    runtime: str
    rounds: int
    # Of each round.
    seconds: float
    _numbers: "itertools.count[int]" = field(default_factory=itertools.count)

    def chain(
        self,
        length: int,
        interval_ms: float = 10.0,
        function: str = "empty",
        sensor: str = "payload",
        **module: Any,
    ) -> str:
        """Writes an application of modules in a row, and returns its file's name."""
        names = [f"m{number}" for number in range(length)]
        app = {
            "name": "chain",
            "sensor": {"source": f"workloads.py:{sensor}", "interval_ms": interval_ms},
            "modules": {name: {"run": f"workloads.py:{function}", **module} for name in names},
            "flows": [
                {"from": a, "to": b, "mi": 0} for a, b in itertools.pairwise(["sensor", *names, "actuator"])
            ],
        }
        return self._write(app)

    def upload(self, interval_ms: float, reading_bytes: int, result_bytes: int, **module: Any) -> str:
        """Writes an application of one module that keeps no state, and returns its file's name."""
        params = {"bytes": result_bytes, "state_mb": 0}
        return self._write(
            {
                "name": f"upload-{interval_ms:g}",
                "sensor": {
                    "source": "workloads.py:payload",
                    "interval_ms": interval_ms,
                    "params": {"bytes": reading_bytes},
                },
                "modules": {"m": {"run": "workloads.py:reply", "params": params, **module}},
                "flows": [
                    {"from": "sensor", "to": "m", "mi": 0, "bytes": reading_bytes},
                    {"from": "m", "to": "actuator", "mi": 0, "bytes": result_bytes},
                ],
            }
        )

    def frames(self, interval_ms: float, size_bytes: int) -> str:
        """Writes an application of one module that returns its input, and returns its file's name."""
        sensor = {
            "source": "workloads.py:frames",
            "interval_ms": interval_ms,
            "params": {"bytes": size_bytes},
        }
        flows = [{"from": a, "to": b, "mi": 0} for a, b in (("sensor", "m"), ("m", "actuator"))]
        modules = {"m": {"run": "workloads.py:empty", "ram_mb": 256}}
        return self._write({"name": "frames", "sensor": sensor, "modules": modules, "flows": flows})

    def _write(self, app: dict[str, Any]) -> str:
        shutil.copyfile(Path(__file__).with_name("workloads.py"), self.folder / "workloads.py")
        file = self.folder / f"app-{next(self._numbers)}.toml"
        file.write_text(tomli_w.dumps(app))
        return file.name

    def settings(self, seconds: float | None, *, secure: bool = False) -> RunSettings:
        return RunSettings(self.folder / f"trial-{next(self._numbers)}", self.runtime, seconds, secure=secure)

    def site(self, walkers: Sequence[Walker], nodes: Sequence[Node] = ONE_NODE, **settings: Any) -> Site:
        written = SiteFile(
            name="bench", nodes=tuple(nodes), walkers=tuple(walkers), **{"links": NO_DELAY, **settings}
        )
        (self.folder / "site.toml").write_text(site_text(written))
        return load_site(self.folder / "site.toml")

    @contextlib.asynccontextmanager
    async def testbed(
        self, site: Site, seconds: float | None, *, secure: bool = False
    ) -> AsyncIterator[Testbed]:
        """With its nodes up."""
        async with open_testbed(site, self.settings(seconds, secure=secure)) as testbed:
            await testbed.start_nodes()
            yield testbed
        for name, last_words in testbed.casualties.items():
            raise RunError(
                name,
                f"ended during the benchmark: {last_words}",
                "Run it again with --keep, and read its log.",
            )


async def walk(testbed: Testbed) -> None:
    await testbed.start_walkers()
    await testbed.begin()
    await testbed.wait()


def tasks_of(testbed: Testbed) -> Tasks:
    """Once it has been closed."""
    with Trial(testbed.settings.out) as trial:
        table = trial.arrow("tasks")
    return Tasks(*(table[name].to_numpy() for name in Tasks._fields))


def wrong_results(testbed: Testbed) -> int:
    """How many results differ from the application's in one process, or are missing."""
    site, wrong = testbed.site, testbed.summary["tasks"]["lost"]
    got: dict[str, list[tuple[int, bytes]]] = {walker.id: [] for walker in site.walkers}
    with Trial(testbed.settings.out) as trial:
        for device, _, seq, value in trial.results():
            got[device].append((seq, value))
    for walker in site.walkers:
        app = site.applications[walker.app]
        wanted = run_application(app, open_sensor(app, walker.sensor_seed))
        wrong += sum(
            (seq, decode(value)) != other for (seq, value), other in zip(got[walker.id], wanted, strict=False)
        )
    return int(wrong)
