"""The order of a deployment: stage, bring images, drain, switch, check, and go back if need be."""

import logging
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from fogtrail.errors import InputError, RunError
from provisioning.deploy.ansible import Ansible, InstallerReply
from provisioning.deploy.images import bring_images
from provisioning.fleet import operations
from provisioning.fleet.folder import Fleet
from provisioning.install.machines import HUB, Machine, find_machine
from provisioning.install.ssh import SshKeys

log = logging.getLogger(__name__)

_SHOWN_LINES = 40
_ASK_EVERY_S = 3.0
# For a machine to start a new network and then its old one.
_RESTARTS_S = 240.0
# What SSH says, in part, and what to do.
_LOGIN_FIXES = (
    (
        "Host key verification",
        "Another machine answers there. Check its `host`, or start it from its new card.",
    ),
    ("Permission denied", "Name an account and its key with --user and --key."),
    ("resolve hostname", "Check that it is on, and that this machine finds .local names (libnss-mdns)."),
    ("refused", "Start its SSH server, or give --port."),
)


@dataclass(frozen=True)
class RolloutOptions:
    # None keeps what the machine has, which at first is Docker.
    runtime: str | None = None
    drain_s: float = 60.0
    # How long a machine that runs may take to be heard from here.
    patience_s: float = 60.0
    replace: bool = False
    # How long a machine whose network has changed waits to be reached, before it goes back by itself.
    confirm_s: int = 120
    # Where the one machine is now, if this deployment is to give it another address.
    at: str | None = None


@dataclass(frozen=True)
class RolloutOutcome:
    machine: Machine
    state: Literal["installed", "unchanged", "unreachable"]
    release: str = ""


def choose_machines(fleet: Fleet, keys: SshKeys, names: Sequence[str]) -> list[Machine]:
    """Without names: every node, the edge first; then the hub if it has had a card, as it is often a laptop."""
    nodes = sorted(fleet.members, key=lambda name: fleet.members[name].node.level)
    machines = list(dict.fromkeys(find_machine(fleet, name) for name in names or nodes))
    if not names and keys.is_flashed(hub := find_machine(fleet, HUB)):
        machines.append(hub)
    hosts: dict[str, Machine] = {}
    for machine in machines:
        if (other := hosts.setdefault(machine.host, machine)) != machine:
            cause = (
                f"{other.name} and {machine.name} are both on {machine.host}, and a machine runs one of them"
            )
            raise InputError(fleet.folder, cause, "Give each its own `host`, or name only one.")
    return machines


class Rollout:
    """One deployment to a fleet's running machines."""

    def __init__(self, fleet: Fleet, ansible: Ansible, options: RolloutOptions) -> None:
        self._fleet, self._ansible, self._options = fleet, ansible, options

    def run(self, machines: Sequence[Machine]) -> Iterator[RolloutOutcome]:
        """Passes over a machine that cannot be reached. Any other failure ends it, with a RunError."""
        for index, machine in enumerate(machines):
            try:
                yield self._deploy(machine)
            except (InputError, RunError):
                if rest := machines[index + 1 :]:
                    log.warning("left as they were: %s", ", ".join(other.name for other in rest))
                raise

    def _deploy(self, machine: Machine) -> RolloutOutcome:
        log.info("%s: getting the release ready on %s", machine.name, self._options.at or machine.host)
        staged = self._ansible.run(machine, "stage", self._stage_options(), self._options.at)
        if staged.word == "unreachable":
            anyway = "Check its power, and that this machine is on its network."
            if machine.network and not self._options.at:
                anyway += " If it does not have that address yet, say where it is with --at."
            fix = next((fix for sign, fix in _LOGIN_FIXES if sign in staged.said), anyway)
            log.warning("%s: cannot be reached (%s). %s", machine.name, staged.said.rpartition("\n")[2], fix)
            return RolloutOutcome(machine, "unreachable")
        if staged.word in ("staged", "unchanged") and machine.id != HUB:
            node = self._fleet.members[machine.id].node
            bring_images(self._fleet.site, node, machine, self._ansible, self._options.at)
        if staged.word == "unchanged":
            self._take_users(machine)
            return RolloutOutcome(machine, "unchanged", staged.release)
        if staged.word != "staged":
            fix = "Add --ask-sudo-password." if "sudo" in staged.said and "password" in staged.said else ""
            raise self._failure(
                machine, staged, "the release could not be got ready; what ran there still runs", fix
            )
        try:
            self._drain(machine)
            self._switch(machine, staged.release)
        except BaseException:
            # It may never have been restarted, and would then turn users away for good.
            self._take_users(machine)
            raise
        return RolloutOutcome(machine, "installed", staged.release)

    def _stage_options(self) -> list[str]:
        options = ["--not-before", str(int(time.time())), *(["--replace"] if self._options.replace else [])]
        return [*options, "--runtime", self._options.runtime] if self._options.runtime else options

    def _drain(self, machine: Machine) -> None:
        if machine.id == HUB or not operations.wait_until_up(self._fleet, machine.id, 3):
            return
        log.info("%s: moving its users away, for up to %g s", machine.name, self._options.drain_s)
        if not operations.drain(self._fleet, machine.id, self._options.drain_s):
            log.warning("%s: some users have nowhere to go; they will wait, and lose nothing", machine.name)

    def _take_users(self, machine: Machine) -> None:
        if machine.id != HUB:
            operations.drain(self._fleet, machine.id, 3, on=False)

    def _switch(self, machine: Machine, release: str) -> None:
        log.info("%s: starting release %s", machine.name, release)
        options = ["--confirm-within", str(self._options.confirm_s)]
        at = self._options.at
        answer = self._ansible.run(machine, "switch", options, at)
        cause = f"release {release} did not come up"
        if answer.word == "pending":
            answer, at = self._confirm(machine), None
            cause = f"release {release} changed its network, which did not come up or could not be reached"
        if answer.word == "running":
            if machine.id == HUB or operations.wait_until_up(
                self._fleet, machine.id, self._options.patience_s
            ):
                return
            log.warning("%s: it runs, but its broker does not answer from here; going back", machine.name)
            cause = f"release {release} started, but could not be reached from this machine"
            answer = self._ansible.run(machine, "back", (), at)
        if answer.word == "back":
            raise self._failure(machine, answer, f"{cause}, so it is back on {answer.release}")
        if answer.word == "unreachable":
            raise self._failure(
                machine, answer, "the connection broke", "See `fogtrail status`, and run this again."
            )
        raise self._failure(machine, answer, f"{cause}, and it could not go back")

    def _confirm(self, machine: Machine) -> InstallerReply:
        """Logs in at its new address. A machine that is never reached there needs nothing more from us."""
        confirm_s = self._options.confirm_s
        log.info(
            "%s: its network changes, and goes back unless it is reached at %s", machine.name, machine.host
        )
        # Long enough to hear that it has gone back, too. One that answers is given all the time that it needs.
        deadline = time.monotonic() + confirm_s + _RESTARTS_S
        while (answer := self._ansible.run(machine, "confirm")).word in ("pending", "unreachable"):
            if answer.word == "pending":
                deadline = time.monotonic() + confirm_s + _RESTARTS_S
            elif time.monotonic() > deadline:
                cause = f"it was not reached at {machine.host} after its network changed, so it goes back by itself"
                fix = "Check that this machine is on the new network too, and run this again."
                raise self._failure(machine, answer, cause, fix)
            time.sleep(_ASK_EVERY_S)
        return answer

    def _failure(self, machine: Machine, answer: InstallerReply, cause: str, fix: str = "") -> RunError:
        for line in answer.said.splitlines()[-_SHOWN_LINES:]:
            log.warning("  %s", line)
        fix = fix or f"Fix the cause, and run this again. The whole log is {self._ansible.log_file}."
        return RunError(machine.name, cause, fix)
