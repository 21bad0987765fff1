"""What a link is called where people read of it."""

_NAMES = {
    "link": "{node} → {peer}",
    "radio": "{node}’s radio",
    "backhaul-out": "{node}’s backhaul, out",
    "backhaul-in": "{node}’s backhaul, in",
    "up": "{device}’s uplink",
    "down": "{device}’s downlink",
}


def link_label(kind: str, node: str | None, peer: str | None, device: str | None) -> str:
    return _NAMES[kind].format(node=node, peer=peer, device=device)
