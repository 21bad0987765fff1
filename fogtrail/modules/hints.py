"""Advice that a module's own error cannot give, since the module does not know how it is run."""

import re

from fogtrail.application import Module

INSTALL_VISION = "Install the extra: pip install 'fogtrail[vision]'."
# What C, Python, Go, Node.js, Java and curl say when there is no network.
_NO_NETWORK = re.compile(
    r"network is unreachable|temporary failure in name resolution|name or service not known|gaierror"
    r"|could not resolve host|ENETUNREACH|EAI_AGAIN|UnknownHostException|dial (tcp|udp).*lookup|no such host",
    re.IGNORECASE,
)


def with_hints(error: str, module: Module) -> str:
    if module.network or not _NO_NETWORK.search(error):
        return error
    return (
        f"{error}\nA module's container has no network. If it needs one, set `network = true` on the module."
    )
