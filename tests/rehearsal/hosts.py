"""Debian hosts that boot systemd, on a network that has no way out and leaves this machine's own untouched."""

import contextlib
import os
import secrets
import subprocess
import threading
from pathlib import Path

import psutil

from tests.needs import need, program, until

# nspawn's exit status when the host asks to be restarted.
_REBOOT = 133
_POWER_ON = """
set -e
echo $$ > "$CGROUP/cgroup.procs"
# Trixie's systemd runs only on version 2, which a hybrid machine mounts elsewhere.
mount --bind "$CGROUPS" /sys/fs/cgroup
mount -t overlay -o "lowerdir=$FRESH,upperdir=$HOST/disk,workdir=$HOST/work" overlay "$HOST/root"
exec systemd-nspawn --quiet --register=no --keep-unit --resolv-conf=off --link-journal=no --console=pipe \
    --directory "$HOST/root" --bind "$HOST/boot:/boot/firmware" "$@"
"""


def _ip(*words):
    subprocess.run([program("ip"), *words], check=True)


def _cgroups():
    mounts = [line.split() for line in Path("/proc/mounts").read_text().splitlines()]
    found = [Path(mount[1]) for mount in mounts if mount[2] == "cgroup2"]
    need(found, "a mounted cgroup2")
    return found[0]


class Network:
    """The operator has a namespace too, which holds the bridge."""

    def __init__(self, stack):
        need(os.geteuid() == 0, "root, to make namespaces")
        self.name, self._stack = f"fogtrail-{secrets.token_hex(3)}", stack
        self._namespace(self.name)
        _ip("-n", self.name, "link", "add", "lan", "type", "bridge")
        self._raise(self.name, "lan", "10.77.0.1")
        self.as_operator = [program("ip"), "netns", "exec", self.name]

    def plug_in(self, host, address):
        namespace = self._namespace(f"{self.name}-{host}")
        _ip("-n", self.name, "link", "add", f"to-{host}", "type", "veth", "peer", "eth0", "netns", namespace)
        _ip("-n", self.name, "link", "set", f"to-{host}", "master", "lan", "up")
        self._raise(namespace, "eth0", address)
        return namespace

    def _namespace(self, name):
        _ip("netns", "add", name)
        self._stack.callback(_ip, "netns", "delete", name)
        _ip("-n", name, "link", "set", "lo", "up")
        return name

    def _raise(self, namespace, link, address):
        _ip("-n", namespace, "address", "add", f"{address}/24", "dev", link)
        _ip("-n", namespace, "link", "set", link, "up")


class Host:
    """`boot` is its boot partition, and `disk` holds what it has written. It boots by its cmdline.txt."""

    def __init__(self, network, name, address, fresh, folder):
        program("systemd-nspawn")
        self.name, self.address, self.boots = name, address, 0
        self._namespace, self._fresh, self._folder = network.plug_in(name, address), fresh, folder
        self.boot, self.disk = folder / "boot", folder / "disk"
        # In memory, or each of the installer's many syncs would wait for this machine's whole disk.
        folder.mkdir()
        subprocess.run(["mount", "-t", "tmpfs", "tmpfs", folder], check=True)
        for part in ("boot", "disk", "work", "root"):
            (folder / part).mkdir()
        self.disk.chmod(0o755)
        own = Path("/proc/self/cgroup").read_text().rpartition("0::/")[2].strip()
        self._cgroup = _cgroups() / own / self._namespace
        self._process = self._power = None
        # More options for systemd-nspawn.
        self.options = []
        self.write("etc/hostname", "raspberrypi\n")
        self.write("etc/apt/sources.list", "deb [trusted=yes] file:/srv/packages ./\n")
        self.write("etc/machine-id", f"{secrets.token_hex(16)}\n")

    def write(self, name, text):
        """Before it is powered on."""
        (self.disk / name).parent.mkdir(parents=True, exist_ok=True)
        (self.disk / name).write_text(text)

    def power_on(self):
        self._process = None
        self._power = threading.Thread(target=self._run_until_off)
        self._power.start()
        until(lambda: self._process)

    def power_off(self):
        """With no warning to anything that runs there."""
        while self._power and self._power.is_alive():
            with contextlib.suppress(OSError):
                (self._cgroup / "cgroup.kill").write_text("1")
            self._power.join(0.2)

    def discard(self):
        self.power_off()
        self._folder.with_suffix(".log").write_text(self.install_log)
        subprocess.run(["umount", self._folder], check=True)

    def run(self, script, check=True):
        """As root on its console."""
        init = until(self._init)
        command = ["nsenter", "--all", "--root", "--wd", f"--target={init}", "sh", "-c", script]
        environment = {"PATH": "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", "LC_ALL": "C.UTF-8"}
        done = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=300)
        assert not (check and done.returncode), f"{self.name}: {script}\n{done.stdout}{done.stderr}"
        return done.stdout.strip()

    def wait_for_boot(self):
        until(lambda: self.run("systemctl is-active multi-user.target", check=False) == "active", 120)

    @property
    def install_log(self):
        log = self.boot / "fogtrail-install.log"
        return log.read_text(errors="replace") if log.exists() else ""

    def _init(self):
        """Only once it is systemd, and so inside the host's own root."""
        assert self._power.is_alive(), (self._folder / "console.log").read_text()
        with contextlib.suppress(psutil.Error):
            for child in psutil.Process(self._process.pid).children():
                if child.name() == "systemd":
                    return child.pid
        return None

    def _run_until_off(self):
        places = {"CGROUP": self._cgroup, "CGROUPS": _cgroups(), "FRESH": self._fresh, "HOST": self._folder}
        environment = {"PATH": os.environ["PATH"], "SYSTEMD_NSPAWN_UNIFIED_HIERARCHY": "1", **places}
        while True:
            words = (self.boot / "cmdline.txt").read_text().split()
            options = [
                f"--machine={self._namespace}",
                f"--network-namespace-path=/run/netns/{self._namespace}",
            ]
            options += [*self.options, "--boot"]
            options += [word for word in words if word.startswith("systemd.")]
            self._cgroup.mkdir()
            self.boots += 1
            with (self._folder / "console.log").open("ab") as log:
                command = ["unshare", "--mount", "sh", "-c", _POWER_ON, "sh", *options]
                self._process = subprocess.Popen(
                    command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=environment
                )
            status = self._process.wait()
            until(lambda: "populated 0" in (self._cgroup / "cgroup.events").read_text())
            for group, _, _ in os.walk(self._cgroup, topdown=False):
                Path(group).rmdir()
            # The empty folder that nspawn made for this host.
            with contextlib.suppress(OSError):
                Path("/run/systemd/nspawn/propagate", self._namespace).rmdir()
            if status != _REBOOT:
                return
