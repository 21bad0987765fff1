"""Takes out of a text all that could identify a site, a machine or a person."""

import re
from collections.abc import Mapping

_PATTERNS = {
    "<hardware address>": r"\b(?:[0-9a-f]{2}:){5}[0-9a-f]{2}\b|\b(?:enx|wlx)[0-9a-f]{12}\b",
    "<address>": r"\b(?!127\.0\.0\.1\b)\d{1,3}(?:\.\d{1,3}){3}\b|(?<![\w:])(?:[0-9a-f]{0,4}:){3,7}[0-9a-f]{1,4}\b"
    r"|(?<![\w:])[0-9a-f]{1,4}::[0-9a-f]{1,4}\b",
    "<home>": r"/home/[^/\s]+",
    "<position>": r"-?\b\d{1,3}\.\d{4,}\b",
    "<key>": r"\b[0-9a-f]{20,}\b",
}


def redacted(text: str, names: Mapping[str, str]) -> str:
    """`names` gives a stand-in for each of the site's own words."""
    for stand_in, pattern in _PATTERNS.items():
        text = re.sub(pattern, stand_in, text, flags=re.I)
    stand_ins = {name.lower(): stand_in for name, stand_in in names.items() if name}
    if not stand_ins:
        return text
    either = "|".join(map(re.escape, sorted(stand_ins, key=len, reverse=True)))
    return re.sub(
        rf"(?<![\w<])(?:{either})(?![\w>])",
        lambda at: stand_ins.get(at[0].lower(), "<name>"),
        text,
        flags=re.I,
    )
