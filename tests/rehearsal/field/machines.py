"""Machines inside one guest, since simulated radios hear each other only there. Each is a set of namespaces."""

import shlex
import shutil
import subprocess

from provisioning.bundles import wheel
from tests.needs import program
from tests.rehearsal import roots

# Where the guest mounts its second disk.
SOFTWARE = "/mnt"
PYTHON, FOGTRAIL = f"{SOFTWARE}/venv/bin/python", f"{SOFTWARE}/venv/bin/fogtrail"
_INSTALL = f"""
python3 -m venv --without-pip {SOFTWARE}/venv
{PYTHON} /usr/share/python-wheels/pip-*.whl"/pip" install --quiet --no-index --no-cache-dir \\
    --find-links {SOFTWARE}/wheels {SOFTWARE}/wheels/{wheel.NAME}
"""
_BOOT = """
mount -t tmpfs tmpfs /run; mount -t tmpfs tmpfs /var/lib; mount -t sysfs sysfs /sys
hostname {name}; ip link set lo up; touch {files}.is-up; exec sleep infinity
"""
# Puts the guest's time before each line, so that lines of different programs can be compared.
_STAMP = """bash -c 'while IFS= read -r line; do echo "$EPOCHREALTIME $line"; done'"""


def install_software(folder):
    """With the guest's own Python, but at this machine's speed."""
    shutil.copytree(roots.native_wheels(), folder / "wheels")
    (folder / "wheels" / wheel.NAME).write_bytes(wheel.own_wheel())
    [pip] = roots.guest().glob("usr/share/python-wheels/pip-*.whl")
    install = _INSTALL.replace("pip-*.whl", pip.name)
    script = f'mount --bind "$1" "$0{SOFTWARE}" && chroot "$0" sh -ec "$2"'
    command = [program("unshare"), "--mount", "--net", "sh", "-c", script, roots.guest(), folder, install]
    subprocess.run(command, check=True, env={"PATH": "/usr/sbin:/usr/bin"})


class Machine:
    """It has its own network, processes, host name, /run and /var/lib."""

    def __init__(self, guest, name):
        self.guest, self.name, self._files = guest, name, f"{guest.logs}/{name}"
        boot = shlex.quote(_BOOT.format(name=name, files=self._files))
        self.pid = guest.run(f"""rm -f {self._files}.*
            unshare --net --mount --uts --pid --mount-proc --fork sh -ec {boot} >{self._files}.boot 2>&1 &
            until [ -e {self._files}.is-up ]; do sleep 0.2; done; pgrep -P $!""")

    def _inside(self, script):
        return f"nsenter --target {self.pid} --net --mount --uts --pid sh -ec {shlex.quote(script)}"

    def run(self, script, check=True):
        return self.guest.run(self._inside(script), check)

    def succeeds(self, script):
        return self.guest.succeeds(self._inside(script))

    def wait_for(self, script, timeout_s=180):
        self.guest.wait_for(self._inside(script), timeout_s)

    def start(self, log, command):
        """In the background. /run/LOG.pid then holds its number."""
        keeping_pid = shlex.quote(f"echo $$ >/run/{log}.pid; exec {command}")
        self.run(f"( sh -c {keeping_pid} 2>&1 | {_STAMP} >{self._files}.{log} ) >/dev/null 2>&1 &")

    def log(self, name):
        """Each line, with its time."""
        lines = (line.partition(" ") for line in self.guest.run(f"cat {self._files}.{name}").splitlines())
        return [(float(time), text) for time, _, text in lines if text]

    def cable(self, port, other, its_port):
        self.guest.run(f"ip link add {port} netns {self.pid} type veth peer {its_port} netns {other.pid}")

    def take_radio(self, number, reach):
        """Radios hear each other if their `reach` has a bit in common."""
        self.guest.run(f"echo {reach} >{_hwsim(number)}/group; iw phy phy{number} set netns {self.pid}")

    def die(self):
        """Its radios fall silent first, so that nobody is told."""
        self.guest.run(f"""[ -e /proc/{self.pid} ] || exit 0
            for phy in $(ls /proc/{self.pid}/root/sys/class/ieee80211); do
                echo 0 >/sys/kernel/debug/ieee80211/$phy/hwsim/group
            done
            nsenter --target {self.pid} --net nft 'table inet dead {{ chain out {{
                type filter hook output priority 0; policy drop; }}; }}'
            kill -9 {self.pid}""")


def set_signal(guest, signals):
    """What others hear of each radio, in dBm by its number. It must send with 20 dBm, which the simulator adds."""
    guest.run(
        ";".join(f"echo {2**32 + dbm - 20} >{_hwsim(number)}/rx_rssi" for number, dbm in signals.items())
    )


def _hwsim(number):
    return f"/sys/kernel/debug/ieee80211/phy{number}/hwsim"
