"""Runs a step of the installer on a machine, through Ansible."""

import importlib.util
import json
import logging
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, Literal

import yaml

from fogtrail.errors import InputError, RunError
from provisioning.install.machines import Machine
from provisioning.install.ssh import SshKeys

log = logging.getLogger(__name__)

Step = Literal["stage", "switch", "confirm", "back"]
_SAY_EVERY_S = 30
# A Pi that loses its power must not hold the command for ever.
_SSH_OPTIONS = "-o BatchMode=yes -o ServerAliveInterval=10 -o ServerAliveCountMax=6"


@dataclass(frozen=True)
class Login:
    """What to use in place of the fleet's own SSH settings."""

    user: str | None = None
    key: Path | None = None
    port: int | None = None
    sudo_password: str | None = field(default=None, repr=False)


@dataclass(frozen=True)
class InstallerReply:
    """`word` is the installer's (staged, unchanged, pending, running, back), or else "failed" or "unreachable"."""

    word: str
    release: str = ""
    said: str = ""


class Ansible:
    """A runner of the installer's steps on remote machines."""

    def __init__(self, keys: SshKeys, machines: Sequence[Machine], login: Login) -> None:
        if not shutil.which("ssh") or os.name != "posix" or not importlib.util.find_spec("ansible"):
            fix = "Install `openssh-client` and 'fogtrail[all]'. On Windows, work in WSL."
            raise InputError("deploy", "needs OpenSSH and Ansible", fix)
        self._login = login
        self._names = {machine.id: _inventory_name(machine, machines) for machine in machines}
        self._inventory, self.log_file = keys.folder / "inventory.yml", keys.folder / "deploy.log"
        keys.write_config()
        keys.keep(self._inventory, yaml.safe_dump(self._hosts(keys, machines), sort_keys=False).encode())
        keys.keep(self.log_file, b"")

    def run(
        self, machine: Machine, step: Step, options: Sequence[str] = (), at: str | None = None
    ) -> InstallerReply:
        """`at` is where the machine is now, if that is not its `host`."""
        with tempfile.TemporaryDirectory(prefix="fogtrail-") as folder:
            archive = Path(folder, "bundle.tar")
            if step == "stage":
                archive.write_bytes(machine.packed())
            variables = {"step": step, "options": list(options), "archive": str(archive)}
            return read_answer(self.play(machine, "playbook.yml", variables, at))

    def play(
        self, machine: Machine, playbook: str, variables: dict[str, Any], at: str | None
    ) -> dict[str, Any]:
        """The result of the playbook's last task."""
        # Short, because the path of SSH's socket is limited to about 100 bytes.
        with (
            tempfile.TemporaryDirectory(prefix="fogtrail-", dir="/tmp") as folder,
            self.log_file.open("a") as out,
        ):
            scratch = Path(folder)
            result = scratch / "result.json"
            variables = variables | {
                "result": str(result),
                "ansible_ssh_extra_args": f"-o HostName={at}" if at else "",
            }
            command = [sys.executable, "-W", "ignore", "-m", "ansible.cli.playbook"]
            command += [str(Path(__file__).with_name(playbook)), "--inventory", str(self._inventory)]
            command += ["--limit", self._names[machine.id], "--extra-vars", json.dumps(variables)]
            if self._login.sudo_password is not None:
                (scratch / "sudo").write_text(self._login.sudo_password, "utf-8")
                command += ["--become-password-file", str(scratch / "sudo")]
            _wait_for(command, _environment(scratch), out, machine.name)
            if not result.exists():
                raise RunError(
                    machine.name, "Ansible stopped before it had an answer", f"Read {self.log_file}."
                )
            answer: dict[str, Any] = json.loads(result.read_text("utf-8"))
            out.write(f"{read_answer(answer).said}\n")
        return answer

    def _hosts(self, keys: SshKeys, machines: Sequence[Machine]) -> dict[str, Any]:
        login = self._login
        chosen = {"ansible_user": login.user, "ansible_port": login.port}
        chosen["ansible_ssh_private_key_file"] = str(login.key.absolute()) if login.key else None
        shared = {
            "ansible_connection": "ssh",
            "ansible_python_interpreter": "/usr/bin/python3",
            "ansible_ssh_common_args": f"-F {shlex.quote(str(keys.config))} {_SSH_OPTIONS}",
            **{name: value for name, value in chosen.items() if value},
        }
        hosts = {self._names[machine.id]: {"ansible_host": machine.host} for machine in machines}
        return {"all": {"hosts": hosts, "vars": shared}}


def read_answer(result: dict[str, Any]) -> InstallerReply:
    if result.get("unreachable"):
        return InstallerReply("unreachable", said=str(result.get("msg", "")).strip())
    said = str(result.get("stderr") or result.get("module_stderr") or result.get("msg") or "").strip()
    word, _, release = str(result.get("stdout", "")).strip().rpartition("\n")[2].partition(" ")
    # 3 is a switch that went back by itself.
    if (result.get("rc"), word) in (
        (0, "staged"),
        (0, "unchanged"),
        (0, "pending"),
        (0, "running"),
        (0, "back"),
        (3, "back"),
    ):
        return InstallerReply(word, release, said)
    return InstallerReply("failed", said=said)


def _inventory_name(machine: Machine, machines: Sequence[Machine]) -> str:
    """A node's id could be one of Ansible's own words, such as `all` or `localhost`."""
    name = machine.host_name
    is_taken = (
        name in ("all", "localhost", "ungrouped") or sum(other.host_name == name for other in machines) > 1
    )
    return f"{name}_{machines.index(machine)}" if is_taken or name.isdigit() else name


def _environment(scratch: Path) -> dict[str, str]:
    # The operator's own Ansible settings are for other machines.
    (scratch / "ansible.cfg").touch()
    return {name: value for name, value in os.environ.items() if not name.startswith("ANSIBLE_")} | {
        "ANSIBLE_CONFIG": str(scratch / "ansible.cfg"),
        "ANSIBLE_HOME": str(scratch),
        "ANSIBLE_SSH_CONTROL_PATH_DIR": str(scratch),
        "ANSIBLE_SSH_ARGS": "-o ControlMaster=auto -o ControlPersist=5s -o ConnectTimeout=20",
        "ANSIBLE_PIPELINING": "1",
        "ANSIBLE_NOCOLOR": "1",
        # For sudo to answer, on a machine that is busy. One that is off is given up on sooner, above.
        "ANSIBLE_TIMEOUT": "180",
        # It refuses to start under any other encoding.
        "LC_ALL": "en_US.UTF-8" if sys.platform == "darwin" else "C.UTF-8",
    }


def _wait_for(command: list[str], environment: dict[str, str], out: IO[str], name: str) -> None:
    started = time.monotonic()
    with subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=out, stderr=out, env=environment
    ) as process:
        try:
            while True:
                try:
                    process.wait(_SAY_EVERY_S)
                    return
                except subprocess.TimeoutExpired:
                    log.info("%s: still at it, after %.0f s", name, time.monotonic() - started)
        finally:
            process.terminate()
