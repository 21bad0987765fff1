"""Which image goes to a node, and its journey through the real playbook to a second Docker engine."""

import contextlib
import os
import subprocess
import sys
import tempfile
import uuid
from pathlib import Path

import pytest

from edge_node.runtimes.docker.inventory import ImageFacts, Inventory
from fogtrail.application import Application, Module
from fogtrail.errors import InputError
from fogtrail.site import Node, Site
from provisioning.deploy.ansible import Ansible, Login
from provisioning.deploy.images import bring_images, choose_image
from provisioning.fleet.folder import Fleet
from provisioning.install.machines import find_machine
from provisioning.install.ssh import SshKeys
from tests.e2e.runs import docker
from tests.needs import program, until
from tests.provisioning.install.fleets import provisioned

OLD, NEW, INTEL = (
    ImageFacts(kind, (text,)) for kind, text in (("arm64", "1"), ("arm64", "2"), ("amd64", "2"))
)


def choose(here, there):
    return choose_image("lab:5000/s", here and Inventory("amd64", here), Inventory("arm64", there), "gate")


@pytest.mark.parametrize(
    ("here", "there", "sent"),
    [
        ({"lab:5000/s": NEW}, {}, "lab:5000/s"),
        ({"lab:5000/s": NEW}, {"lab:5000/s": OLD}, "lab:5000/s"),
        ({"lab:5000/s": NEW}, {"lab:5000/s": NEW}, None),
        (
            {"lab:5000/s": INTEL, "lab:5000/s:latest-arm64": NEW},
            {"lab:5000/s": INTEL},
            "lab:5000/s:latest-arm64",
        ),
        ({"lab:5000/s": INTEL}, {"lab:5000/s": OLD}, None),
        (None, {"lab:5000/s": OLD}, None),
    ],
)
def test_a_node_is_sent_only_what_it_lacks_and_can_run(here, there, sent):
    assert choose(here, there) == sent


@pytest.mark.parametrize(
    ("here", "there", "message"),
    [
        (
            {"lab:5000/s": INTEL},
            {},
            "arm64 machine, but the image lab:5000/s is for amd64.*-t lab:5000/s:latest-arm64",
        ),
        (None, {"lab:5000/s": INTEL}, "is for amd64"),
        ({"other": NEW}, {}, "and so does this machine"),
        (None, {}, "Docker cannot be used on this machine"),
    ],
)
def test_an_image_that_is_missing_or_for_another_processor_is_refused(here, there, message):
    with pytest.raises(InputError, match=message):
        choose(here, there)


@contextlib.contextmanager
def second_engine():
    """In a network namespace of its own, where it cannot touch the first one's bridge."""
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        Path(folder, "daemon.json").write_text("{}")
        command = [program("unshare"), "--net", program("dockerd"), "--bridge=none", "--iptables=false"]
        command += ["--storage-driver=vfs", f"--data-root={folder}/data", f"--exec-root={folder}/run"]
        command += [
            f"--pidfile={folder}/pid",
            f"--host=unix://{folder}/socket",
            f"--config-file={folder}/daemon.json",
        ]
        command += [f"--containerd-namespace={Path(folder).name.strip('_')}"]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as daemon:
            try:
                until(Path(folder, "socket").exists)
                yield f"unix://{folder}/socket"
            finally:
                daemon.terminate()


class LocalAnsible(Ansible):
    """The node is this machine, with a release in `folder` whose Python sees the second engine."""

    def __init__(self, fleet, folder, engine):
        super().__init__(SshKeys(fleet), [find_machine(fleet, "gate")], Login())
        self.folder, self.actions = folder, []
        python = folder / "venv" / "bin" / "python"
        python.parent.mkdir(parents=True)
        python.write_text(f'#!/bin/sh\nDOCKER_HOST={engine} exec {sys.executable} "$@"\n')
        python.chmod(0o755)
        (folder / "runtime").write_text("docker\n")

    def play(self, machine, playbook, variables, at):
        self.actions.append(variables["options"][0])
        here = {
            "ansible_connection": "local",
            "ansible_become": False,
            "ansible_python_interpreter": sys.executable,
        }
        here |= {"release": str(self.folder), "incoming": str(self.folder / "incoming")}
        return super().play(machine, playbook, variables | here, at)


@pytest.mark.soak
def test_an_image_reaches_another_engine_once_and_a_foreign_one_never(tmp_path):
    fleet, name = Fleet.open(provisioned(tmp_path)), f"fogtrail-test-{uuid.uuid4().hex[:8]}"
    app = Application(name="a", modules={"m": Module(image=name)}, flows=[])
    node = Node("gate", 1, 0, 0)
    site = Site(name="s", nodes=(node,), applications={"a": app})

    def make(tag, architecture):
        (context := tmp_path / architecture).mkdir()
        (context / "Dockerfile").write_text(f"FROM scratch\nCOPY Dockerfile /{tag.replace(':', '')}\n")
        engine.images.build(path=str(context), tag=tag, platform=f"linux/{architecture}", rm=True)
        cleanup.callback(engine.images.remove, tag)

    def bring():
        bring_images(site, node, find_machine(fleet, "gate"), ansible, None)

    with docker() as engine, second_engine() as address, contextlib.ExitStack() as cleanup:
        ansible, architecture = LocalAnsible(fleet, tmp_path / "release", address), engine.version()["Arch"]
        make(name, "s390x")
        with pytest.raises(InputError, match="is for s390x"):
            bring()
        make(f"{name}:latest-{architecture}", architecture)
        bring()
        bring()
        assert ansible.actions == ["list", "list", "load", "list"]
        assert not (tmp_path / "release" / "incoming").exists()
        asking = [program("docker"), "image", "inspect", "--format={{.Architecture}}", name]
        assert (
            subprocess.check_output(asking, env=os.environ | {"DOCKER_HOST": address}, text=True)
            == f"{architecture}\n"
        )
        (tmp_path / "release" / "runtime").write_text("process\n")
        with pytest.raises(InputError, match="--runtime docker"):
            bring()
