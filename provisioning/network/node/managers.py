"""Takes interfaces from the system's own network manager, and gives them back.

All of it is under /run, so a machine on which the service does not start has the network that it had before.
"""

import time
from pathlib import Path

from provisioning.network.node.programs import run
from provisioning.network.node.settings import PREFIX, RUN

_NETWORK_MANAGER = Path("/run/NetworkManager/conf.d/fogtrail-network.conf")
_NETWORKD = Path("/run/systemd/network/00-fogtrail-network.network")
_RESOLVER = Path("/etc/resolv.conf")


class SystemManagers:
    """NetworkManager, netplan or ifupdown, whichever the machine has; its resolver; and Docker's firewall."""

    def __init__(self) -> None:
        self._taken: set[str] = set()

    def take(self, *interfaces: str) -> None:
        new = set(interfaces) - self._taken
        if not new and _NETWORKD.exists():
            return
        self._taken |= new
        names = [f"{PREFIX}*", *sorted(self._taken)]
        listed = ",".join(f"interface-name:{name}" for name in names)
        _write(_NETWORK_MANAGER, f"[keyfile]\nunmanaged-devices+={listed}\n")
        _write(_NETWORKD, f"[Match]\nName={' '.join(names)}\n[Link]\nUnmanaged=yes\n")
        _reload()
        for name in new:
            run("systemctl", "stop", f"netplan-wpa-{name}.service", check=False)
            run("ifdown", name, check=False)
        if new:
            # They let go a moment after they have answered.
            time.sleep(1)
        for name in new:
            run("ip", "address", "flush", "dev", name, check=False)

    def resolve_through(self, address: str) -> None:
        own = RUN / "resolv.conf"
        _write(own, f"nameserver {address}\n")
        if not _RESOLVER.exists():
            _write(_RESOLVER.resolve(), "")
        run("mount", "--bind", own, _RESOLVER)

    def let_through_docker(self) -> None:
        """Docker drops whatever is forwarded but its own, unless this chain, which it keeps, accepts it."""
        run("iptables", "--wait", "--new-chain", "DOCKER-USER", check=False)
        present = run("iptables", "--wait", "--list-rules", "DOCKER-USER", check=False)
        for rule in (f"-i {PREFIX}+", f"-o {PREFIX}+ -m conntrack --ctstate RELATED,ESTABLISHED"):
            if rule not in present:
                run(
                    "iptables",
                    "--wait",
                    "--insert",
                    "DOCKER-USER",
                    *rule.split(),
                    "-j",
                    "ACCEPT",
                    check=False,
                )

    def give_back(self) -> None:
        if (RUN / "resolv.conf").exists():
            run("umount", _RESOLVER, check=False)
            (RUN / "resolv.conf").unlink()
        if not _NETWORKD.exists():
            return
        _NETWORK_MANAGER.unlink(missing_ok=True)
        _NETWORKD.unlink()
        for name in self._taken:
            run("ip", "link", "set", name, "down", "nomaster", "group", "default", "mtu", 1500, check=False)
            run("ip", "link", "set", name, "up", check=False)
        _reload()
        for name in self._taken:
            run("systemctl", "--no-block", "start", f"netplan-wpa-{name}.service", check=False)
            run("systemctl", "--no-block", "restart", f"ifup@{name}.service", check=False)
        self._taken.clear()


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def _reload() -> None:
    run("nmcli", "general", "reload", "conf", check=False)
    # Asking it would start one that is not in use.
    if Path("/run/systemd/netif/state").exists():
        run("networkctl", "reload", check=False)
