"""Lets a picture hold names in any script: from a font that has them, or else with one plain note."""

import contextlib
import logging
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

log = logging.getLogger(__name__)

_USUAL = "DejaVu Sans"
_MISSING = re.compile(r"Glyph (\d+) .*missing|Matplotlib currently does not support \w+ natively")
_MOST_SHOWN = 8


def settings_for(texts: Iterable[str]) -> dict[Any, Any]:
    """Matplotlib's settings for drawing these texts with the fonts of this machine."""
    missing = {ord(letter) for text in texts for letter in text if not letter.isascii()}
    if not (missing := missing and missing - _letters(font_manager.findfont(_USUAL))):
        return {}
    families = [_USUAL]
    for font in sorted(
        font_manager.fontManager.ttflist, key=lambda font: ("Sans" not in font.name, font.name)
    ):
        # The font of last resort has every letter, as a box.
        is_plain = font.style == "normal" and font.weight == 400 and "Last Resort" not in font.name
        if missing and is_plain and (found := missing & _letters(font.fname)):
            families.append(font.name)
            missing -= found
    # An SVG that holds its text as text leaves the viewer to find a font.
    return {"font.family": families} | ({"svg.fonttype": "none"} if missing else {})


def _letters(path: str) -> set[int]:
    try:
        font = FT2Font(path)
    except (OSError, RuntimeError):
        return set()
    return set(font.get_charmap()) if font.scalable else set()


@contextlib.contextmanager
def one_note_on_missing_letters() -> Iterator[None]:
    """In place of matplotlib's warning for each letter, each time that it is drawn."""
    letters: dict[str, None] = {}
    with warnings.catch_warnings():
        show = warnings.showwarning

        def sift(message: Warning | str, *details: Any) -> None:
            if not (found := _MISSING.match(str(message))):
                show(message, *details)
            elif found[1]:
                letters[chr(int(found[1]))] = None

        warnings.filterwarnings("always", _MISSING.pattern)
        warnings.showwarning = sift  # type: ignore[assignment]
        yield
    if shown := " ".join([letter for letter in letters if letter.isprintable()][:_MOST_SHOWN]):
        log.warning(
            "note: the plot's fonts lack some letters (%s). SVG shows them; PNG and PDF have boxes.", shown
        )
