"""The order of a deployment, against scripted machines. tests/rehearsal has the real ones."""

import socket
import subprocess

import pytest
import yaml

from fogtrail.errors import InputError, RunError
from provisioning.deploy import rollout
from provisioning.deploy.ansible import InstallerReply, read_answer
from provisioning.deploy.rollout import Rollout, RolloutOptions, choose_machines
from provisioning.fleet import operations
from provisioning.fleet.folder import Fleet
from provisioning.install.machines import find_machine
from provisioning.install.ssh import SshKeys
from tests.needs import fogtrail, program
from tests.provisioning.install.fleets import provisioned

GOOD = {
    "stage": InstallerReply("staged", "new"),
    "switch": InstallerReply("running", "new"),
    "back": InstallerReply("back", "old"),
}
MAST = ["stage mast", "drain mast", "switch mast"]


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    return Fleet.open(provisioned(tmp_path_factory.mktemp("deploy")))


class Machines:
    """`mast` is always well. `gate` gives the answers that it is told to."""

    log_file = "deploy.log"

    def __init__(self, monkeypatch, is_heard=True, **answers):
        self.steps, self._answers, self._is_heard = [], GOOD | answers, is_heard
        self.places = []
        monkeypatch.setattr(rollout, "_ASK_EVERY_S", 0)
        monkeypatch.setattr(operations, "drain", self._drain)
        monkeypatch.setattr(operations, "wait_until_up", self._is_up)

    def deploy(self, fleet):
        machines = choose_machines(fleet, SshKeys(fleet), [])
        return [outcome.state for outcome in Rollout(fleet, self, RolloutOptions()).run(machines)]

    def run(self, machine, step, options=(), at=None):
        self.steps.append(f"{step} {machine.id}")
        answer = (self._answers if machine.id == "gate" else GOOD)[step]
        if isinstance(answer, list):
            answer = answer.pop(0) if len(answer) > 1 else answer[0]
        self.places.append(at)
        if answer is KeyboardInterrupt:
            raise answer
        return answer

    def _drain(self, _fleet, node, _timeout_s, on=True):
        self.steps.append(f"{'drain' if on else 'reopen'} {node}")
        return True

    def _is_up(self, _fleet, node, _timeout_s):
        return self._is_heard or f"switch {node}" not in self.steps


def test_one_node_at_a_time_and_drained_only_once_its_release_is_ready(fleet, monkeypatch):
    machines = Machines(monkeypatch)
    assert machines.deploy(fleet) == ["installed", "installed"]
    assert machines.steps == ["stage gate", "drain gate", "switch gate", *MAST]


@pytest.mark.parametrize(("word", "after"), [("unchanged", ["reopen gate"]), ("unreachable", [])])
def test_a_node_that_is_unchanged_or_off_does_not_hold_up_the_rest(fleet, monkeypatch, word, after):
    machines = Machines(monkeypatch, stage=InstallerReply(word))
    assert machines.deploy(fleet) == [word, "installed"]
    assert machines.steps == ["stage gate", *after, *MAST]


@pytest.mark.parametrize(
    ("script", "cause", "steps"),
    [
        ({"stage": InstallerReply("failed")}, "still runs", "stage"),
        (
            {"switch": InstallerReply("back", "old")},
            "did not come up, so it is back on old",
            "stage drain switch reopen",
        ),
        ({"is_heard": False}, "could not be reached.*back on old", "stage drain switch back reopen"),
        ({"switch": InstallerReply("failed")}, "could not go back", "stage drain switch reopen"),
        ({"switch": InstallerReply("unreachable")}, "connection broke", "stage drain switch reopen"),
    ],
)
def test_a_failure_ends_the_deployment(fleet, monkeypatch, script, cause, steps):
    machines = Machines(monkeypatch, **script)
    with pytest.raises(RunError, match=cause):
        machines.deploy(fleet)
    assert machines.steps == [f"{step} gate" for step in steps.split()]


def test_a_change_of_network_is_confirmed_only_at_the_new_address(fleet, monkeypatch):
    answers = [InstallerReply(word) for word in ("unreachable", "pending", "running")]
    machines = Machines(monkeypatch, switch=InstallerReply("pending"), confirm=answers)
    [outcome] = Rollout(fleet, machines, RolloutOptions(at="old")).run([find_machine(fleet, "gate")])
    assert outcome.state == "installed" and machines.places == ["old", "old", None, None, None]


@pytest.mark.parametrize(("word", "cause"), [("unreachable", "goes back by itself"), ("back", "is back on")])
def test_a_change_of_network_that_is_not_confirmed_ends_the_deployment(fleet, monkeypatch, word, cause):
    monkeypatch.setattr(rollout, "_RESTARTS_S", -RolloutOptions.confirm_s)
    machines = Machines(monkeypatch, switch=InstallerReply("pending"), confirm=InstallerReply(word))
    with pytest.raises(RunError, match=cause):
        machines.deploy(fleet)
    assert "stage mast" not in machines.steps


def test_an_interrupted_deployment_leaves_no_node_drained(fleet, monkeypatch):
    machines = Machines(monkeypatch, switch=KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        machines.deploy(fleet)
    assert machines.steps[-1] == "reopen gate"


@pytest.mark.parametrize(
    ("result", "word"),
    [
        ({"rc": 0, "stdout": "a banner\nstaged abc\n"}, "staged"),
        ({"rc": 3, "stdout": "back abc"}, "back"),
        ({"rc": 1, "stdout": "running abc"}, "failed"),
        ({"rc": 0, "stdout": ""}, "failed"),
        ({"unreachable": True, "msg": "no route"}, "unreachable"),
    ],
)
def test_only_the_installers_own_word_counts_as_success(result, word):
    assert read_answer(result).word == word


def test_the_hub_is_included_once_it_has_a_card(tmp_path):
    fleet = Fleet.open(provisioned(tmp_path))
    keys = SshKeys(fleet)
    keys.note_flashed(find_machine(fleet, "hub"))
    assert [machine.id for machine in choose_machines(fleet, keys, [])] == ["gate", "mast", "@hub"]
    assert [machine.id for machine in choose_machines(fleet, keys, ["mast", "mast"])] == ["mast"]


def test_two_nodes_on_one_machine_are_refused(tmp_path):
    fleet = Fleet.open(provisioned(tmp_path, gate="pi.local:9000", mast="pi.local:9003"))
    with pytest.raises(InputError, match=r"both on pi\.local"):
        choose_machines(fleet, SshKeys(fleet), [])


def test_real_ansible_reports_a_machine_with_no_ssh_server(tmp_path):
    program("ssh")
    folder = provisioned(tmp_path, gate="127.0.0.1")
    # Ours, and never listened on.
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        done = fogtrail("deploy", folder, "gate", "--port", closed.getsockname()[1], status=1)
    assert done.stdout.split() == ["gate", "unreachable"] and "Start its SSH server" in done.stderr
    inventory = yaml.safe_load((folder / "ssh/inventory.yml").read_text())
    assert inventory["all"]["hosts"] == {"gate": {"ansible_host": "127.0.0.1"}}
    settings = subprocess.check_output(["ssh", "-G", "-F", folder / "ssh/config", "gate"], text=True)
    assert "stricthostkeychecking accept-new" in settings
