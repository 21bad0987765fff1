"""A fleet that the release provisioned, half upgraded: its daemon and client work beside today's."""

import contextlib
import json
import shutil
import subprocess
import sys
import time

import msgspec
import pytest

from broker.telemetry.batch_format import decode_batch
from broker.telemetry.spool import read_spool
from fogtrail.modules.values import decode
from fogtrail.protocol.records import AnyRecord, DeviceStatus, Event, Handover, Migration, TaskDone
from tests.e2e.sites import at, node, standing, write_site
from tests.needs import fogtrail, program, until
from tests.provisioning.fleet.rig import APP, MODULE, loopback_host
from tests.released.checkout import V1

EAST_M = {"old": 0, "new": 100}
WALKERS = {"old-walker": "old", "new-walker": "new"}
MODES = [
    "live",
    *(pytest.param(mode, marks=pytest.mark.soak) for mode in ("cold", "precopy", "postcopy", "hybrid")),
]


class MixedFleet(contextlib.ExitStack):
    """Whoever's name starts with "old" runs the release. No recorder runs, so the spools keep every record."""

    def __init__(self, folder, release):
        super().__init__()
        self._folder, self._release, self.processes = folder, release, {}

    def start(self, name, *args):
        command = [sys.executable, "-m", "trials", *args, "--state", self._folder / name, "--supervised"]
        self._spawn(name, command, **(self._release.options if name.startswith("old") else {}))

    def start_node(self, name, bundle):
        prepare = ["node", bundle, "--state", self._folder / name, "--prepare-broker"]
        path = (
            self._release.python("-m", "trials", *prepare).decode()
            if name == "old"
            else fogtrail(*prepare).stdout
        )
        self._spawn(f"{name}-broker", [program("mosquitto"), "-c", path.strip()])
        self.start(name, "node", bundle, "--runtime", "process")

    def order(self, name, **order):
        self.processes[name].stdin.write(json.dumps(order).encode() + b"\n")

    def records(self, name, kind):
        batches = map(decode_batch, read_spool(self._folder / name / "spool"))
        records = (
            r for batch in batches for r in msgspec.msgpack.decode(batch.records, type=list[AnyRecord])
        )
        return [record for record in records if isinstance(record, kind)]

    def until(self, condition):
        def holds():
            assert all(process.poll() is None for process in self.processes.values())
            return condition() or time.sleep(0.1)

        try:
            until(holds, 90)
        except AssertionError as error:
            logs = (f"{log.name}:\n{log.read_text()}" for log in self._folder.glob("*.log"))
            raise AssertionError("\n".join([str(error), *logs])) from None

    def until_results_flow(self):
        wanted = {name: len(self.records(name, TaskDone)) + 20 for name in WALKERS}
        self.until(lambda: all(len(self.records(name, TaskDone)) >= wanted[name] for name in WALKERS))

    def _spawn(self, name, command, **options):
        with (self._folder / f"{name}.log").open("wb") as log:
            process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=log, stderr=log, bufsize=0, **options
            )
        self.processes[name] = self.enter_context(process)
        self.callback(process.kill)


def released_site(folder, mode):
    (folder / "chain.toml").write_text(APP)
    (folder / "chain.py").write_text(MODULE)
    shutil.copyfile(V1 / "release/follow.py.txt", folder / "follow.py")
    nodes = [node(name, east_m, host=loopback_host()) for name, east_m in EAST_M.items()]
    walkers = [standing(name, EAST_M[home], "chain.toml") for name, home in WALKERS.items()]
    return write_site(
        folder, nodes, walkers, policy="follow.py:Follow", migration=mode, hub={"host": "127.0.0.1"}
    )


@pytest.mark.parametrize("mode", MODES)
def test_both_clients_are_handed_over_and_moved_in_both_directions(release, tmp_path, mode):
    folder = tmp_path / "fleet"
    release.python("-m", "trials", "provision", released_site(tmp_path, mode), "--out", folder)
    release.python("-m", "trials", "enrol", folder, "old-walker", "--no-send")
    with MixedFleet(tmp_path, release) as fleet:

        def have(kind, *names):
            return all(any(event.kind == kind for event in fleet.records(name, Event)) for name in names)

        def moves():
            return sorted(
                (m.device, m.source, m.destination, m.mode)
                for n in EAST_M
                for m in fleet.records(n, Migration)
            )

        for name in EAST_M:
            fleet.start_node(name, shutil.copytree(folder / "nodes" / name, tmp_path / "bundles" / name))
        fleet.until(lambda: have("node-up", *EAST_M))
        # The running nodes learn of this one from a list that today's code signs.
        fogtrail("enrol", folder, "new-walker")
        for name in WALKERS:
            fleet.start(name, "device", folder / "devices" / f"{name}.fogtrail")
        fleet.until(lambda: have("deployed", *WALKERS))
        for name in WALKERS:
            fleet.order(name, type="begin", at=time.monotonic())
        for moved in (2, 4):
            fleet.until_results_flow()
            for name, home in WALKERS.items():
                east_m = EAST_M[home] if moved == 4 else 100 - EAST_M[home]
                fleet.order(name, type="drag", **at(east_m))
            fleet.until(lambda moved=moved: len(moves()) >= moved)
        fleet.until_results_flow()
        for name in WALKERS:
            fleet.processes[name].terminate()
        assert [fleet.processes[name].wait(60) for name in WALKERS] == [0, 0]

        ways = [("new", "old"), ("old", "new")]
        assert moves() == [(name, *way, mode) for name in sorted(WALKERS) for way in ways]
        for name in WALKERS:
            handovers = sorted(
                (each.source, each.destination, each.reason) for each in fleet.records(name, Handover)
            )
            assert handovers == [(*way, "planned") for way in ways]
            sent = fleet.records(name, DeviceStatus)[-1].sent
            results = [(task.seq, decode(task.value)) for task in fleet.records(name, TaskDone)]
            assert results == [(seq, {"total": seq * (seq + 1) // 2}) for seq in range(sent)]


def test_the_releases_example_policy_runs_unchanged(release, tmp_path):
    policy = f"{release.folder}/examples/policy/roomiest.py:Roomiest"
    fogtrail(
        "simulate", V1 / "site/site.toml", "--policy", policy, "--seconds", 15, "--out", tmp_path / "trial"
    )
    summary = json.loads((tmp_path / "trial/summary.json").read_text())
    assert summary["tasks"]["completed"] == summary["tasks"]["sent"] == 150
    assert summary["handovers"] > 0
    assert "policy-error" not in fogtrail("export", tmp_path / "trial", "--table", "events").stdout
