"""Systems other than this machine's own, each with a new copy of the checkout and a new installation."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from dataclasses import dataclass
from pathlib import Path

from tests.needs import need, program
from tests.rehearsal import roots

PROJECT = tomllib.loads((roots.PROJECT / "pyproject.toml").read_text())["project"]
_TEST_TOOLS = ("pytest", "pytest-timeout", "hypothesis")
# The way to pip's index, and the Docker engine with the folders that its containers mount.
_SHARED = (
    *("/dev", "/proc", "/sys", "/tmp", "/run/docker.sock"),
    *("/etc/hosts", "/etc/resolv.conf", "/etc/ssl/certs/ca-certificates.crt", "/etc/pip.conf"),
    *(str(Path.home() / name) for name in (".config/pip", ".cache/pip")),
)
_ENTER = """
root=$1 folder=$2; shift 2
for path in $SHARED "$folder"; do
    [ -e "$path" ] || continue
    if [ -d "$path" ]; then mkdir -p "$root$path"; else mkdir -p "$root${path%/*}" && touch "$root$path"; fi
    mount --rbind "$path" "$root$path"
done
exec chroot "$root" /usr/bin/env --chdir="$folder" PATH=/usr/sbin:/usr/bin "$@"
"""


@dataclass
class System:
    """A copy of the checkout, and the words that run a command on the system that it is installed for."""

    folder: Path
    prefix: tuple = ()

    def run(self, *command):
        """Returns all that it said."""
        # With CI set, a test that lacks something fails.
        environment = os.environ | {"CI": "true", "SHARED": " ".join(_SHARED), "MAKEFLAGS": ""}
        done = subprocess.run(
            [*self.prefix, *command],
            cwd=self.folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        assert done.returncode == 0, f"{command} in {self.folder}:\n{done.stdout}"
        return done.stdout

    def pip_install(self, *arguments):
        self.run(".venv/bin/python", "-m", "pip", "install", "--quiet", "--no-compile", *arguments)


def debian_13():
    """Its own Python, Mosquitto and InfluxDB, and what `make install` pins. Containers use this machine's engine."""
    need(os.geteuid() == 0, "root, to enter a Debian root file system")
    folder = _copy_checkout("debian-13")
    enter = (program("unshare"), "--mount", "sh", "-ec", _ENTER, "enter", roots.workstation("trixie"), folder)
    system = System(folder, enter)
    system.run("make", "install")
    system.pip_install("--constraint=constraints.txt", *_TEST_TOOLS)
    return system


def oldest():
    """Every lower bound in pyproject.toml. What those packages need in turn is the newest that they allow."""
    version = PROJECT["requires-python"].removeprefix(">=")
    is_ours = version == "{}.{}".format(*sys.version_info)
    system = _with_python("oldest", sys.executable if is_ours else _python("OLDEST_PYTHON", f"={version}"))
    needs = PROJECT["dependencies"] + PROJECT["optional-dependencies"]["all"]
    bounds = [re.sub(r"^([\w.-]+)(\[.*?\])?>=", r"\1==", each) for each in needs]
    assert all("==" in each for each in bounds), f"a dependency has no lower bound: {bounds}"
    (system.folder / "oldest.txt").write_text("\n".join(bounds))
    system.pip_install("--constraint=oldest.txt", "--editable", ".[all]", *_TEST_TOOLS)
    return system


def newest():
    system = _with_python("newest", _python("NEWEST_PYTHON", ""))
    system.pip_install("--editable", ".[all]", *_TEST_TOOLS)
    return system


def _with_python(name, python):
    system = System(_copy_checkout(name))
    system.run(python, "-m", "venv", ".venv")
    return system


def _python(variable, version):
    if named := os.environ.get(variable):
        return named
    need(shutil.which("micromamba"), f"a Python named by {variable}, or micromamba to fetch one")
    prefix = roots.CACHE / variable.lower()
    shutil.rmtree(prefix, ignore_errors=True)
    options = ["--yes", "--quiet", "--override-channels", "--channel=conda-forge", f"--prefix={prefix}"]
    subprocess.run(["micromamba", "create", *options, f"python{version}"], check=True)
    return prefix / "bin/python"


def _copy_checkout(name):
    folder = roots.CACHE / "checkouts" / name
    shutil.rmtree(folder, ignore_errors=True)
    listing = [program("git"), "ls-files", "-z", "--cached", "--others", "--exclude-standard"]
    for file in subprocess.check_output(listing, cwd=roots.PROJECT, text=True).split("\0"):
        if (roots.PROJECT / file).is_file():
            (folder / file).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(roots.PROJECT / file, folder / file)
    return folder
