"""Finds nodes whose addresses DHCP changes. Imported only where a host ends in `.local`.

An answer is never trusted: it only says where to try, and TLS then checks the node's identity.
"""

import atexit
import contextlib
import ipaddress
import logging
import socket
import threading

import ifaddr
from zeroconf import Error, IPVersion, ServiceInfo, Zeroconf

log = logging.getLogger(__name__)

SERVICE = "_fogtrail._tcp.local."
_ASK_MS = 1500
_PROBE_S = 0.7
# Docker gives its bridge the same address on every node.
_NOT_A_NETWORK = ("docker", "br-")


def addresses() -> list[str]:
    """This machine's IPv4 addresses; the loopback address only if it has no other."""
    found = {
        ip.ip
        for adapter in ifaddr.get_adapters()
        for ip in adapter.ips
        if isinstance(ip.ip, str) and not adapter.name.startswith(_NOT_A_NETWORK)
    }
    return sorted(ip for ip in found if not ipaddress.ip_address(ip).is_loopback) or ["127.0.0.1"]


class _Responder:
    """One for the process. zeroconf binds to addresses, so it is made anew whenever they change."""

    def __init__(self) -> None:
        self.offered: tuple[str, int] | None = None
        self._lock = threading.Lock()
        self._zeroconf: Zeroconf | None = None
        self._made_for: object = None

    def current(self) -> Zeroconf:
        with self._lock:
            own = addresses()
            if self._zeroconf is None or self._made_for != (own, self.offered):
                self.close()
                self._zeroconf = Zeroconf(interfaces=own, ip_version=IPVersion.V4Only)
                if self.offered:
                    name, port = self.offered
                    service = ServiceInfo(
                        SERVICE, f"{name}.{SERVICE}", port, server=f"{name}.local.", parsed_addresses=own
                    )
                    # The name comes from our key, so there is no conflict to probe for.
                    self._zeroconf.register_service(service, cooperating_responders=True)
                self._made_for = own, self.offered
            return self._zeroconf

    def close(self) -> None:
        zeroconf, self._zeroconf = self._zeroconf, None
        if zeroconf is not None:
            with contextlib.suppress(OSError, Error):
                zeroconf.close()


_responder = _Responder()
atexit.register(_responder.close)


def announce(identity: str, port: int) -> str | None:
    """Answers for this node from now on. Call it again now and then, off the loop. Returns any problem."""
    _responder.offered = _label(identity), port
    try:
        _responder.current()
    except (OSError, Error, RuntimeError) as error:
        return str(error) or type(error).__name__
    return None


def find(identity: str, port: int) -> str | None:
    """The node's address. Blocks for a second or two if nobody answers."""
    try:
        zeroconf = _responder.current()
        service = zeroconf.get_service_info(SERVICE, f"{_label(identity)}.{SERVICE}", _ASK_MS)
        if service is None:
            return None
        found = service.parsed_addresses(IPVersion.V4Only)
        if answering := next((address for address in found if _answers(address, port)), None):
            return answering
        # It may have moved while we were not listening, so the next attempt must ask again.
        if zeroconf.loop and service.server:
            stale = zeroconf.cache.entries_with_name(service.server)
            zeroconf.loop.call_soon_threadsafe(_forget, zeroconf, stale)
        return found[0] if found else None
    except (OSError, Error, RuntimeError) as error:
        log.debug("mDNS failed: %r", error)
        return None


def _forget(zeroconf: Zeroconf, records: list) -> None:  # type: ignore[type-arg]
    with contextlib.suppress(KeyError):
        zeroconf.cache.async_remove_records(records)


def _answers(address: str, port: int) -> bool:
    try:
        socket.create_connection((address, port), _PROBE_S).close()
    except OSError:
        return False
    return True


def _label(identity: str) -> str:
    return identity.partition(".")[0]
