"""One look for every figure: sized for a two-column paper, legible in grey and to the colour-blind."""

import contextlib
import io
import logging
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from trials.planning.lettering import one_note_on_missing_letters
from trials.results.reporting import font

COLUMN_IN, PAGE_IN = 3.5, 7.16
# Okabe and Ito's palette.
BLUE, ORANGE, GREEN, RED, PINK, SKY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"
COLOURS = (BLUE, ORANGE, GREEN, RED, PINK, SKY, "#555555", "#B8A800")
# Without the pale end of the scale, which would vanish on paper.
LATENCY_COLOURS = ListedColormap(matplotlib.colormaps["plasma"](np.linspace(0, 0.85, 32)))
DASHES = ("-", "--", "-.", ":")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")

_SETTINGS: Any = {
    "font.sans-serif": [font.WHOLE],
    "font.size": 7.5,
    "axes.titlesize": 8,
    "axes.titlelocation": "left",
    # A given place spares measuring every tick.
    "axes.titley": 1.0,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": cycler(color=COLOURS),
    "grid.color": "0.91",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "legend.frameon": False,
    "legend.fontsize": 7,
    "legend.handlelength": 1.6,
    "legend.columnspacing": 1.2,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    # A name such as `$x$` is text.
    "text.parse_math": False,
    # Publishers refuse the default Type 3 fonts.
    "pdf.fonttype": 42,
    "text.hinting": "no_hinting",
    "svg.fonttype": "none",
    "svg.hashsalt": "fogtrail",
}


@contextlib.contextmanager
def paper_style() -> Iterator[None]:
    """Make, draw and save figures within it. The user's own matplotlibrc has no effect there."""
    for talker in ("fontTools", "matplotlib"):
        logging.getLogger(talker).setLevel(logging.ERROR)
    with matplotlib.rc_context(), one_note_on_missing_letters():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_SETTINGS | {"font.family": font.families()})
        yield


def new_figure(height_in: float = 2.4, *, wide: bool = False) -> Figure:
    return Figure((PAGE_IN if wide else COLUMN_IN, height_in), layout="constrained")


def render(figure: Figure) -> tuple[bytes, bytes]:
    """As SVG and as PDF. With no date in them, the same data gives the same files."""
    svg, pdf = io.BytesIO(), io.BytesIO()
    # Left to `savefig`, the figure would be laid out and drawn a second time for each format.
    if engine := figure.get_layout_engine():
        engine.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    return font.without_cut(svg.getvalue()), pdf.getvalue()


def short(name: str, most: int = 24) -> str:
    """A user's name for something, fit for a legend or an axis."""
    text = "".join(letter if letter.isprintable() else " " for letter in name)
    return text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-(most // 2) :]}"


def legend_above(figure: Figure, handles: Sequence[Any], labels: Sequence[str], columns: int = 4) -> None:
    # Labels are set afterwards, as matplotlib hides one that starts with an underscore.
    legend = figure.legend(handles, ["-"] * len(handles), loc="outside upper center", ncols=columns)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)


def plain_log_ticks(axis: Axis, low: float, high: float) -> None:
    steps = (1.0, 2.0, 5.0) if high / low < 300 else (1.0,)
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    axis.set_minor_locator(NullLocator())


def scale_for(axes: Axes, which: str, low: float, high: float) -> None:
    """Logarithmic for figures that span more than a factor of 20, and otherwise linear from zero."""
    low = max(low, high * 1e-6)
    if low > 0 and high / low > 20:
        axes.set(**{f"{which}scale": "log", f"{which}lim": (low / 1.3, high * 1.3)})
        plain_log_ticks(axes.xaxis if which == "x" else axes.yaxis, low, high)
    else:
        axes.set(**{f"{which}lim": (0, high * 1.06 or 1)})
