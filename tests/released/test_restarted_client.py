"""A daemon of the release frees the slots of a killed client, when today's daemons tell it of the next session."""

import shutil

import pytest

from fogtrail.protocol.records import Event, PlacementChange
from tests.e2e.sites import node, standing, walking, write_site
from tests.needs import fogtrail
from tests.provisioning.fleet.rig import APP, MODULE, loopback_host
from tests.released.test_mixed_versions import MixedFleet


@pytest.mark.soak
def test_a_client_that_is_killed_and_starts_far_away_frees_its_slot(release, tmp_path):
    (tmp_path / "chain.toml").write_text(APP)
    (tmp_path / "chain.py").write_text(MODULE)
    nodes = [node("old"), node("far", 5000), node("parent", 2500, level=2)]
    nodes = [{**each, "host": loopback_host()} for each in nodes]
    site = write_site(tmp_path, nodes, [standing("w", 0, "chain.toml")], hub={"host": "127.0.0.1"})
    folder, track = tmp_path / "fleet", walking(tmp_path, "w", [(0, 5000), (600, 5010)])["track"]
    release.python("-m", "trials", "provision", site, "--out", folder)
    fogtrail("enrol", folder, "w", "--no-send")
    with MixedFleet(tmp_path, release) as fleet:

        def reasons(name):
            return [change.reason for change in fleet.records(name, PlacementChange)]

        for name in ("old", "far", "parent"):
            fleet.start_node(name, shutil.copytree(folder / "nodes" / name, tmp_path / "bundles" / name))
        fleet.until(
            lambda: all(any(e.kind == "parent" for e in fleet.records(n, Event)) for n in ("old", "far"))
        )
        fleet.start("w", "device", folder / "devices/w.fogtrail")
        fleet.until(lambda: reasons("old") == ["placed"])
        killed = fleet.processes.pop("w")
        killed.kill()
        killed.wait()
        fleet.start("w", "device", folder / "devices/w.fogtrail", "--track", tmp_path / track)
        fleet.until(lambda: (reasons("old"), reasons("far")) == (["placed", "released"], ["placed"]))
