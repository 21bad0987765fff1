"""The report's section on each node's utilisation, modelled energy and cost."""

import numpy as np
from matplotlib.figure import Figure

from trials.results.reporting import appendix, style
from trials.results.reporting.page import Cell, Page
from trials.results.store.reader import Trial
from trials.results.store.servers import NodeUse, node_uses

_MOST_DRAWN = 8


def add_servers(page: Page, trial: Trial) -> None:
    if not (uses := node_uses(trial)):
        return
    page.section("Nodes' energy and cost")
    page.text(
        "Modelled from each node's power and prices in the site file; a node that states no power counts as a "
        "Raspberry Pi 4. The active part is what the work added to idling."
    )
    ranked = sorted(uses, key=lambda node: (-uses[node].total("cost"), -uses[node].busy_s, node))
    drawn = {node: uses[node] for node in ranked[:_MOST_DRAWN]}
    is_priced = any(use.total("cost") for use in uses.values())
    which = f"the {len(drawn)} {'dearest' if is_priced else 'busiest'} of {len(uses):,} nodes"
    caption = f"Over time, for {'each node' if len(drawn) == len(uses) else which}."
    page.figure("servers", _plot(drawn, is_priced), caption)
    head = ["node", "mean utilisation (%)", "energy (J)", "active energy (J)", "cost", "active cost"]
    rows: list[tuple[Cell, ...]] = [
        (
            node,
            100 * uses[node].busy_s / uses[node].total("period_s"),
            *map(uses[node].total, ("modelled_j", "active_j", "cost", "active_cost")),
        )
        for node in ranked
    ]
    appendix.add_table(page, "nodes", head, rows, "nodes")


def _plot(uses: dict[str, NodeUse], is_priced: bool) -> Figure:
    labels = ["utilisation (%)", "power (W)", "cost so far"][: 2 + is_priced]
    figure = style.new_figure(0.7 + 1.15 * len(labels), wide=True)
    panels, lines = figure.subplots(len(labels), sharex=True), []
    for index, use in enumerate(uses.values()):
        look = {"color": style.COLOURS[index], "linestyle": style.DASHES[index % len(style.DASHES)]}
        ends_s, periods_s, percents, joules, costs = np.array(
            [(s.t, s.period_s, s.cpu_percent, s.modelled_j, s.cost) for s in use.statuses if s.period_s],
            np.float64,
        ).T
        # A line is broken while its node is down.
        is_after_gap = np.append(False, ends_s[1:] - periods_s[1:] > ends_s[:-1] + 1e-6)
        gaps = 2 * np.flatnonzero(is_after_gap)
        times_s = np.insert(np.column_stack([ends_s - periods_s, ends_s]).ravel(), gaps, np.nan)
        totals = np.column_stack([np.cumsum(costs) - costs, np.cumsum(costs)]).ravel()
        for axes, values in zip(
            panels, (percents.repeat(2), (joules / periods_s).repeat(2), totals), strict=False
        ):
            (line,) = axes.plot(times_s, np.insert(values, gaps, np.nan), **look)
        lines.append(line)
    for axes, label in zip(panels, labels, strict=True):
        axes.set_ylabel(label)
        axes.set_ylim(0, axes.dataLim.ymax * 1.08 or 1)
    panels[-1].set(xlabel="time (s)", xlim=(0, None))
    style.legend_above(figure, lines, [style.short(node, 14) for node in uses], _MOST_DRAWN)
    return figure
