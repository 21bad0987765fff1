"""Virtual machines under software emulation. Their cables end in a network namespace that has no way out.

A guest's clock counts its instructions, one to the nanosecond, and runs at the usual pace only while it idles. So
it is one processor of 1000 MIPS however slow or busy this machine is, and no time limit in it depends on that.
"""

import json
import secrets
import socket
import subprocess

from tests.needs import until
from tests.rehearsal import roots
from tests.rehearsal.field import disks

# A Pi's kernel has neither AppArmor turned on nor these names for interfaces. The rest spares the emulator.
_KERNEL_OPTIONS = "console=ttyS0 net.ifnames=0 apparmor=0 mitigations=off cryptomgr.notests quiet"


class Console:
    """A root shell in a guest that is running."""

    # A folder there.
    logs = "/var/tmp"

    def __init__(self, folder):
        self.folder, self._lines = folder, None

    def run(self, script, check=True):
        """What it printed."""
        if self._lines is None:
            self._socket = socket.socket(socket.AF_UNIX)
            until(lambda: self._socket.connect_ex(str(self.folder / "agent")) == 0)
            self._lines = self._socket.makefile("rb")
        request = {"id": secrets.token_hex(4), "script": script}
        self._socket.sendall(json.dumps(request).encode() + b"\n")
        while (reply := json.loads(self._lines.readline()))["id"] != request["id"]:
            pass
        assert not (check and reply["status"]), f"{self.folder.name}: {script:.2000}\n{reply['said']}"
        return reply["said"].strip()

    def succeeds(self, script):
        return self.run(f"if ( {script} ) >/dev/null 2>&1; then echo yes; fi") == "yes"

    def wait_for(self, script, timeout_s=180):
        """The time is the guest's."""
        self.run(f"""began=$(cut -d . -f 1 /proc/uptime)
            until ( {script} ) >/dev/null 2>&1; do
                [ $(($(cut -d . -f 1 /proc/uptime) - began)) -lt {timeout_s} ]
                sleep 1
            done""")

    def hang_up(self):
        if self._lines:
            self._lines.close()
            self._socket.close()
        self._lines = None


class Guest(Console):
    """`changes` are files for its root. It has no network but the devices that `options` gives qemu."""

    def __init__(self, folder, changes, options=(), within=()):
        super().__init__(folder)
        self._options, self._within, self._process = list(options), list(within), None
        folder.mkdir(exist_ok=True)
        disks.root_disk(folder / "root.ext4")
        disks.ram_disk(folder / "initrd", changes)

    def power_on(self, second_disk, command_line=""):
        qemu, folder = roots.emulator(), self.folder
        libraries = qemu / "usr/lib/x86_64-linux-gnu"
        command = [libraries / "ld-linux-x86-64.so.2", "--library-path", libraries]
        command += [qemu / "usr/bin/qemu-system-x86_64", "-L", qemu / "usr/share/qemu"]
        command += [
            "-L",
            qemu / "usr/share/seabios",
            "-accel",
            "tcg",
            "-M",
            "q35",
            "-cpu",
            "Nehalem",
        ]
        command += ["-icount", "shift=0", "-m", 2048, "-nodefaults", "-nic", "none", "-display", "none"]
        command += ["-no-reboot", "-kernel", disks.kernel(), "-initrd", folder / "initrd"]
        command += ["-append", f"{command_line} {_KERNEL_OPTIONS}", "-serial", f"file:{folder}/console.log"]
        for disk in (folder / "root.ext4", second_disk):
            command += ["-drive", f"file={disk},format=raw,if=virtio,cache=unsafe"]
        command += ["-device", "virtio-rng-pci", "-device", "virtio-serial-pci"]
        command += ["-chardev", f"socket,id=agent,path={folder}/agent,server=on,wait=off"]
        command += ["-device", "virtserialport,chardev=agent,name=rehearsal", *self._options]
        (folder / "agent").unlink(missing_ok=True)
        environment = {"PATH": "/usr/sbin:/usr/bin", "QEMU_MODULE_DIR": str(libraries / "qemu")}
        self._process = subprocess.Popen(
            [*self._within, *map(str, command)], stdin=subprocess.DEVNULL, env=environment
        )

    def power_off(self):
        """With no warning to anything that runs there."""
        self.hang_up()
        if self._process:
            self._process.kill()
            self._process.wait()
