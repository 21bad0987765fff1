"""What a finished trial measured, to stand in place of what its site file assumes."""

from dataclasses import dataclass, field

from device_client.positions.walks import Walk


@dataclass
class Measurements:
    """Whatever is missing here comes from the site. Delays are one-way."""

    walks: dict[str, Walk] = field(default_factory=dict)
    # When each device's first task was due, and how many it made.
    spans: dict[str, tuple[float, int]] = field(default_factory=dict)
    device_s: dict[str, float] = field(default_factory=dict)
    # By the two nodes' ids, in order.
    link_s: dict[tuple[str, str], float] = field(default_factory=dict)
    # For a link that the trial never used, by the levels of its ends, in order.
    level_link_s: dict[tuple[int, int], float] = field(default_factory=dict)
    # By application, module and node; DEVICE stands for any device.
    module_s: dict[tuple[str, str, str], float] = field(default_factory=dict)
    # For a node on which the module never ran: its time elsewhere, times the MIPS there.
    module_mi: dict[tuple[str, str], float] = field(default_factory=dict)
    # By application: how long a task waited at each module on a node.
    queue_s: dict[str, float] = field(default_factory=dict)
    state_bytes: dict[tuple[str, str], float] = field(default_factory=dict)
