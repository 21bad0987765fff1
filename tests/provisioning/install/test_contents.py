"""The installer and the units as files. tests/rehearsal runs them, on hosts of their own."""

import importlib.metadata
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from msgspec.structs import replace

from broker.fleet.access import Member
from fogtrail.site import Hub, Node, Site
from fogtrail.site_file import load_site
from provisioning import cards
from provisioning.install import bundle_files
from provisioning.install.pins import module_pins
from tests.needs import program
from tests.rehearsal.park import write_site
from trials import cli

NODE = Node("gate", 1, 0.0, 0.0)
SITE = Site(name="park", nodes=(NODE,))
MEMBER = Member(NODE, "key", "gate.local")
FILES = bundle_files(SITE, None) | bundle_files(SITE, MEMBER, network=["network/settings.json"])
UNITS = {Path(name).name: text.decode() for name, text in FILES.items() if name.endswith(".service")}


@pytest.mark.parametrize("script", ["install/install.sh", "install/system/rejoin-wifi.sh"])
def test_shellcheck_accepts_the_scripts(script):
    subprocess.run([program("shellcheck"), "-"], input=FILES[script], check=True)


@pytest.mark.parametrize("runtime", ["docker", "process"])
def test_systemd_accepts_the_units(tmp_path, runtime):
    # It wants each unit's program to be there.
    for name, text in UNITS.items():
        (tmp_path / name).write_text(re.sub(r"(?m)^(ExecStart\w*)=\S+", r"\1=/bin/true", text))
    shutil.copy(Path(cards.__file__).with_name("fogtrail-first-boot.service"), tmp_path)
    (tmp_path / "fogtrail-node.service.d").mkdir()
    (tmp_path / "fogtrail-node.service.d/runtime.conf").write_bytes(FILES[f"install/units/{runtime}.conf"])
    command = [program("systemd-analyze"), "verify", "--man=no", *tmp_path.glob("*.service")]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0 and "fogtrail" not in done.stderr, done.stderr


# One of those runs the installer, and the other the machine's network.
@pytest.mark.parametrize("name", [name for name in UNITS if "network" not in name])
def test_systemd_finds_each_unit_well_confined(tmp_path, name):
    (tmp_path / name).write_text(UNITS[name])
    command = [program("systemd-analyze"), "security", "--offline=yes", "--threshold=25", tmp_path / name]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize("name", ["fogtrail-broker.service", "fogtrail-node.service", "fogtrail-hub.service"])
def test_the_command_knows_each_units_options(name):
    [words] = re.findall(r"bin/fogtrail (.*)", UNITS[name].replace("${FOGTRAIL_RUNTIME}", "docker"))
    assert cli._parse(words.split()).run


def packages(site, member):
    return re.search(r"packages='?([^'\n]*)", bundle_files(site, member)["install/settings"].decode())[
        1
    ].split()


def test_a_machine_gets_only_the_packages_that_it_needs():
    assert packages(SITE, MEMBER) == ["mosquitto", "avahi-daemon"]
    fixed = replace(MEMBER, host="192.0.2.7")
    assert packages(SITE, replace(fixed, node=replace(NODE, gpsd="localhost:2947"))) == ["mosquitto", "gpsd"]
    assert packages(SITE, replace(fixed, node=replace(NODE, gpsd="mast.local"))) == ["mosquitto"]
    assert "influxdb" in packages(SITE, None)


def test_what_modules_import_is_pinned(tmp_path):
    path = write_site(tmp_path)
    (tmp_path / "chain.py").write_text(
        "import json, yaml, fogtrail.modules\n" + (tmp_path / "chain.py").read_text()
    )
    site = load_site(path)
    pins = bundle_files(site, MEMBER, module_pins(site))["install/requirements.txt"].decode().splitlines()[1:]
    assert pins == [f"PyYAML=={importlib.metadata.version('PyYAML')}"]


def test_a_hub_with_an_influxdb_elsewhere_runs_none():
    site = replace(SITE, hub=Hub(influx="https://influx.example"))
    files = bundle_files(site, None)
    assert "influxdb" not in packages(site, None) and not [name for name in files if "influx" in name]
    assert b"--influx" not in files["install/units/fogtrail-hub.service"]
