"""A small cut of matplotlib's own font, made once in each process.

Every PDF embeds the glyphs that it uses. Picking them out of the whole font takes longer than drawing the
figure, and out of this cut almost no time. Any other letter still comes from the whole font.
"""

import atexit
import functools
import tempfile
from pathlib import Path

from fontTools import subset  # type: ignore[import-untyped]
from fontTools.ttLib import TTFont  # type: ignore[import-untyped]
from matplotlib import font_manager

WHOLE = "DejaVu Sans"
_CUT = "DejaVu Sans Basic"
_LETTERS = "".join(map(chr, range(32, 127))) + "−–…°×"
_FAMILY_NAME, _POSTSCRIPT_NAME = 1, 6


@functools.cache
def families() -> list[str]:
    try:
        folder = tempfile.TemporaryDirectory(prefix="fogtrail-font-", ignore_cleanup_errors=True)
        atexit.register(folder.cleanup)
        path = Path(folder.name) / "cut.ttf"
        _cut(path)
    except OSError:
        return ["sans-serif"]
    font_manager.fontManager.addfont(path)
    return [_CUT, "sans-serif"]


def without_cut(svg: bytes) -> bytes:
    """No viewer has a font of that name."""
    return svg.replace(f"'{_CUT}', ".encode(), b"")


def _cut(path: Path) -> None:
    options = subset.Options(hinting=False)
    options.drop_tables += ["GPOS", "GSUB", "GDEF", "MATH", "FFTM", "kern"]
    with TTFont(font_manager.findfont(WHOLE), lazy=True, recalcTimestamp=False) as font:
        cutter = subset.Subsetter(options)
        cutter.populate(text=_LETTERS)
        cutter.subset(font)
        for name in font["name"].names:
            if name.nameID == _FAMILY_NAME:
                name.string = _CUT
            elif name.nameID == _POSTSCRIPT_NAME:
                name.string = _CUT.replace(" ", "")
        font.save(path)
