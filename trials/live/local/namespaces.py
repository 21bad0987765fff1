"""A site's links made by the kernel: a network namespace for each party, and `tbf` on the interfaces between them.

It needs Linux and root. The namespaces have no way out, and this machine's own network is left untouched.
"""

import contextlib
import ctypes
import os
import secrets
import shutil
import subprocess
import sys
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path

from fogtrail.errors import InputError, RunError
from fogtrail.site import Site

# The namespace of the two switches, and of the recorder.
HUB = "@hub"
_CLONE_NEWNET = 0x40000000
_SEARCH = f"{os.environ.get('PATH', '')}:/usr/sbin:/sbin"
# `tbf` lets a burst through at once, so it is kept to one frame where the kernel's timers allow.
_LEAST_BURST_BYTES, _BURST_S = 1600, 0.00025
# A rate from this on is left unshaped. It is about what the kernel itself manages.
_UNSHAPED_MBPS = 5000


def namespaces_problem() -> str | None:
    if sys.platform != "linux" or os.geteuid() != 0:
        return "it needs Linux and root, to make network namespaces"
    if not (shutil.which("ip", path=_SEARCH) and shutil.which("tc", path=_SEARCH)):
        return "it needs `ip` and `tc`, from the package iproute2"
    return None


class KernelLinks:
    """The namespaces of one site, which last as long as `stack`.

    A device has one interface, to the access switch. A node has one there too, and its backhaul to the core switch,
    where the hub is. Two nodes that have no `backhaul_mbps` are joined by a cable of their own, at `node_mbps`.
    """

    def __init__(self, site: Site, stack: contextlib.ExitStack) -> None:
        _refuse_unshapeable(site)
        self._site, parties = site, [HUB, *site.node, *(walker.id for walker in site.walkers)]
        prefix = f"fogtrail-{secrets.token_hex(3)}"
        self._numbers = {party: number for number, party in enumerate(parties, 1)}
        self._names = {party: f"{prefix}-{number}" for party, number in self._numbers.items()}
        # For each party, the far ends of its cables to nodes, as a namespace's owner and an interface.
        self._far_ends: dict[str, list[tuple[str, str]]] = {party: [] for party in parties}
        for party, name in self._names.items():
            _run("ip", "netns", "add", name)
            stack.callback(_run, "ip", "netns", "delete", name)
            self._ip(party, "link set lo up", f"address add {self.address(party)}/32 dev lo")
            with self.entered(party), contextlib.suppress(OSError):
                # As on a Raspberry Pi.
                Path("/proc/sys/net/ipv4/tcp_congestion_control").write_text("cubic")
        for switch in ("access", "core"):
            self._ip(HUB, f"link add {switch} type bridge", f"link set {switch} up")
        self._plug_in_devices()
        self._plug_in_nodes()

    def address(self, party: str) -> str:
        """From the range that is set aside for benchmarks."""
        return "198.18.{}.{}".format(*divmod(self._numbers[party], 256))

    @contextlib.contextmanager
    def entered(self, party: str) -> Iterator[None]:
        """Within it, this thread's new sockets, threads and children are in the party's namespace."""
        own = Path("/proc/thread-self/ns/net").open("rb")  # noqa: SIM115
        with own, Path("/run/netns", self._names[party]).open("rb") as other:
            _set_namespace(other.fileno())
            try:
                yield
            finally:
                _set_namespace(own.fileno())

    def set_cut(self, party: str, *, is_cut: bool) -> None:
        """Drops all that passes between a device and the nodes, or between a node and the others."""
        for owner, interface in self._far_ends[party]:
            if owner == HUB:
                switch = "core" if party in self._site.node else "access"
                self._ip(HUB, f"link set {interface} {'nomaster' if is_cut else f'master {switch}'}")
            else:
                self._ip(owner, f"link set {interface} {'down' if is_cut else 'up'}")
                if not is_cut:
                    self._route(owner, interface, party)

    def _plug_in_devices(self) -> None:
        links = self._site.links
        for walker in self._site.walkers:
            port = self._cable(walker.id, "access", HUB, links.device_up_mbps, links.device_down_mbps)
            self._ip(HUB, f"link set {port} master access")
            self._far_ends[walker.id].append((HUB, port))
            self._route(walker.id, "access", *self._site.node)

    def _plug_in_nodes(self) -> None:
        site = self._site
        for node in site.nodes:
            self._ip(HUB, f"link set {self._cable(node.id, 'access', HUB, None, None)} master access")
            self._route(node.id, "access", *(walker.id for walker in site.walkers))
            mbps = node.backhaul_mbps and min(node.backhaul_mbps, site.links.node_mbps)
            port = self._cable(node.id, "core", HUB, mbps, mbps)
            self._ip(HUB, f"link set {port} master core")
            self._far_ends[node.id].append((HUB, port))
            self._route(node.id, "core", HUB)
            self._route(HUB, "core", node.id)
        for a, b in combinations(site.nodes, 2):
            near = far = "core"
            if not (a.backhaul_mbps or b.backhaul_mbps):
                near = f"to{self._numbers[b.id]}"
                far = self._cable(a.id, near, b.id, site.links.node_mbps, site.links.node_mbps)
                self._far_ends[a.id].append((b.id, far))
                self._far_ends[b.id].append((a.id, near))
            self._route(a.id, near, b.id)
            self._route(b.id, far, a.id)

    def _cable(self, party: str, near: str, other: str, out_mbps: float | None, in_mbps: float | None) -> str:
        """Gives the name of the far end."""
        far = f"{near}-{self._numbers[party]}"
        self._ip(party, f"link add name {near} type veth peer name {far} netns {self._names[other]}")
        for owner, interface, mbps in ((party, near, out_mbps), (other, far, in_mbps)):
            self._ip(owner, f"link set {interface} up")
            if mbps and mbps < _UNSHAPED_MBPS:
                burst = max(_LEAST_BURST_BYTES, round(mbps * 1e6 / 8 * _BURST_S))
                shape = f"rate {round(mbps * 1e6)}bit burst {burst} latency {self._site.links.queue_ms}ms"
                _run("tc", "-n", self._names[owner], *f"qdisc add dev {interface} root tbf {shape}".split())
        return far

    def _route(self, party: str, interface: str, *others: str) -> None:
        own = self.address(party)
        self._ip(
            party, *(f"route replace {self.address(other)}/32 dev {interface} src {own}" for other in others)
        )

    def _ip(self, party: str, *commands: str) -> None:
        _run("ip", "-n", self._names[party], "-batch", "-", given="".join(f"{each}\n" for each in commands))


def _refuse_unshapeable(site: Site) -> None:
    if site.radio or any(walker.link_trace for walker in site.walkers):
        cause = "`tbf` shapes a link at one rate, and cannot follow a radio or a trace"
        raise InputError(site.path, cause, "Give `device_up_mbps` and `device_down_mbps` instead.")


def _set_namespace(descriptor: int) -> None:
    if ctypes.CDLL(None, use_errno=True).setns(descriptor, _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "a network namespace cannot be entered")


def _run(program: str, *words: str, given: str = "") -> None:
    command = [shutil.which(program, path=_SEARCH) or program, *words]
    done = subprocess.run(command, input=given, capture_output=True, text=True, check=False)
    if done.returncode:
        fix = "The kernel needs veth, bridge and sch_tbf."
        raise RunError(" ".join([program, *words, *given.split()]), f"failed: {done.stderr.strip()}", fix)
