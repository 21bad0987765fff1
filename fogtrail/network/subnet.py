"""How a site's own subnet is divided."""

from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network

# After the gateway, the hub and a second laptop.
_FIRST_NODE = 4


@dataclass(frozen=True)
class Subnet:
    """A site's addresses, in equal blocks.

    The first block holds the fixed addresses. The node whose address is the nth hands out the nth block, so no
    two access points ever offer a walker the same address, and none needs to ask another.
    """

    whole: IPv4Network

    @classmethod
    def parse(cls, text: str) -> "Subnet":
        return cls(IPv4Network(text))

    @property
    def fixed(self) -> IPv4Network:
        return self.block(0)

    @property
    def gateway(self) -> IPv4Address:
        """Every access point answers at this address, to its own walkers."""
        return self.whole[1]

    @property
    def hub(self) -> IPv4Address:
        return self.whole[2]

    @property
    def node_numbers(self) -> range:
        # Not the last block, which holds the broadcast address.
        return range(_FIRST_NODE, self.whole.num_addresses // self.fixed.num_addresses - 1)

    def block(self, number: int) -> IPv4Network:
        bits = (33 - self.whole.prefixlen) // 2
        return IPv4Network((self.whole[number << bits], 32 - bits))

    def number_of(self, address: IPv4Address) -> int:
        return int(address) - int(self.whole.network_address)
