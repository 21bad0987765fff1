"""The report of `fogtrail reproduce`: each of the paper's figures, drawn from our results."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import msgspec
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from edge_node.policies.loading import OPTIMAL
from fogtrail import __version__
from fogtrail.site import Model
from trials.planning.paper import SLOTS
from trials.results.reporting import style
from trials.results.reporting.intervals import mean_interval
from trials.results.reporting.page import Cell, Page
from trials.studies.reproduction import claims
from trials.studies.reproduction.experiments import APPS, BASELINES, METRICS, SIZES, Results
from trials.studies.reproduction.jobs import FAILING_SHARE, SECONDS, TIMES_S

_TITLES = {
    "pdt_ms": "Deployment time (ms)",
    "artt_ms": "Response time (ms)",
    "aect_j": "Energy of a task (J)",
    "awct": "Weighted cost of a task",
    "handovers": "Handovers",
    "migrations": "Migrations",
    "cmt_s": "Migration time (s)",
    "cmec_j": "Migration energy (J)",
    "cmwc": "Weighted migration cost",
    "tit": "Interrupted tasks",
}
_COSTS = ("artt_ms", "aect_j", "awct")


def write_report(results: Results, folder: Path) -> Path:
    count = len(results.seeds)
    subtitle = (
        f"Simulated by fogtrail {__version__}, on {count} seed{'s' * (count > 1)}, with precopy migration"
    )
    with style.paper_style():
        page = Page("Goudarzi, Palaniswami and Buyya (2021), reproduced", subtitle)
        _add_claims(page, results)
        _add_experiments(page, results)
        _add_set_up(page)
        return page.write(folder / "report.html", folder / "figures")


def _add_claims(page: Page, results: Results) -> None:
    page.section("The paper's claims")
    page.text(
        "The paper says that its technique, dapt, is lower than both baselines on each of these. Differences are "
        "paired by seed. Brackets and error bars are 95% intervals over seeds. A claim counts as reproduced when "
        "both intervals lie below zero. Here the baselines have no links between nodes of one level, which is much "
        "of dapt's lead: --study readings gives them those links."
    )
    if len(results.seeds) == 1:
        page.warning("One seed gives no intervals. Run it with --seeds 10.")
    page.table(
        ["Claim", "App", *(f"dapt against {name}" for name in BASELINES), ""], claims.claim_rows(results)
    )
    for policy in results.policies:
        if policy not in ("dapt", *BASELINES):
            page.section(f"{policy} against dapt")
            page.table(["Measure", "App", "Difference", ""], claims.challenger_rows(results, policy))


def _add_experiments(page: Page, results: Results) -> None:
    def add(
        title: str, experiment: str, figure: Figure, caption: str, ats: Sequence[int] = (SECONDS,)
    ) -> None:
        page.section(title)
        page.figure(experiment, figure, caption)
        rows: list[list[Cell]] = [
            [
                app,
                policy,
                at,
                *(
                    claims.with_interval(results.of(experiment, m, app, policy, at))
                    for m in METRICS[experiment]
                ),
            ]
            for app in APPS
            for policy in _policies(results, experiment)
            for at in ats
        ]
        head = ["App", "Policy", "Devices" if experiment == "size" else "Seconds", *METRICS[experiment]]
        page.table(head, rows, folded="The numbers")

    figure = _lines(results, "size", ["pdt_ms"], SIZES, "Devices")
    add(
        "1. System size",
        "size",
        figure,
        "From a device's request until its modules run. All ask at once.",
        SIZES,
    )
    caption = "The paper's cost of a task, schedule by schedule: the mean of 80 devices over 400 s."
    add("2. Execution cost", "execution", _bars(results, "execution", _COSTS), caption)
    caption = (
        "A handover, which the paper calls a migration, changes a controller. A migration moves an instance."
    )
    add("3. Number of migrations", "migrations", _bars(results, "migrations", METRICS["migrations"]), caption)
    figure = _lines(results, "migration_cost", METRICS["migration_cost"], TIMES_S, "Seconds")
    add(
        "4. Migration cost",
        "migration_cost",
        figure,
        "The paper's cost: the dearest move of each schedule, summed over schedules, handovers and devices.",
        TIMES_S,
    )
    figure = _lines(results, "interruptions", ["tit"], TIMES_S, "Seconds")
    add("5. Interrupted tasks", "interruptions", figure, "Tasks that waited for a paused instance.", TIMES_S)
    caption = (
        f"{FAILING_SHARE:.0%} of migrations fail part-way, except under maas and urmila, as in the paper."
    )
    add("6. Failure recovery", "failures", _bars(results, "failures", ["handovers", "tit"]), caption)
    page.table(["App", "Measure", "Policy", "The paper", "Ours"], claims.failure_rows(results))
    caption = (
        "20 devices and 15 servers. On each arrival and handover, optimal gives that one user the cheapest "
        "placement that the whole site has room for. It plans neither for other users nor for the future, so "
        "it is no lower bound. --study readings measures each policy against one."
    )
    add("7. Optimality", "optimality", _bars(results, "optimality", _COSTS), caption)
    page.table(["Weighted cost over optimal", *APPS, "The paper"], claims.optimality_rows(results))


def _add_set_up(page: Page) -> None:
    page.section("What the paper does not give")
    model = msgspec.structs.asdict(Model())
    names = ("epsilon", "stop_resume_ms", "dirty_share", "container_start_ms", "decision_ms")
    rows: list[tuple[str, Any]] = [(name, f"{model[name]:g}") for name in names]
    rows += [
        ("slots at levels 1, 2 and 3", ", ".join(map(str, SLOTS[:3]))),
        ("layout of level 1", "a 6 × 5 grid"),
    ]
    page.table(["Constant", "Our value"], rows)
    page.text(
        "results.csv has every value, seed by seed. docs/reproduction.md gives our readings of the paper."
    )


def _policies(results: Results, experiment: str) -> list[str]:
    if experiment == "optimality":
        return [*(policy for policy in results.policies if policy not in BASELINES), OPTIMAL]
    return results.policies


def _look(results: Results, policy: str) -> int:
    return [*results.policies, OPTIMAL].index(policy) % len(style.COLOURS)


def _means(groups: Sequence[list[float]]) -> tuple[list[float], list[float]]:
    """And half the width of each one's interval."""
    intervals = [mean_interval(values) for values in groups]
    return [i.value for i in intervals], [0.0 if math.isnan(i.high) else i.high - i.value for i in intervals]


def _bars(results: Results, experiment: str, metrics: Sequence[str]) -> Figure:
    figure, policies = style.new_figure(2.3, wide=True), _policies(results, experiment)
    width = 0.8 / len(policies)
    handles: list[object] = []
    for axes, metric in zip(figure.subplots(1, len(metrics), squeeze=False)[0], metrics, strict=True):
        handles = []
        for index, policy in enumerate(policies):
            means, errors = _means([results.of(experiment, metric, app, policy) for app in APPS])
            places = [place - 0.4 + (index + 0.5) * width for place in range(len(APPS))]
            colour = style.COLOURS[_look(results, policy)]
            handles.append(
                axes.bar(places, means, 0.9 * width, yerr=errors, color=colour, error_kw={"lw": 0.7})
            )
        axes.set_xticks(range(len(APPS)), APPS)
        axes.grid(visible=False, axis="x")
        axes.set_title(_TITLES[metric])
    style.legend_above(figure, handles, [style.short(policy) for policy in policies], 6)
    return figure


def _lines(
    results: Results, experiment: str, metrics: Sequence[str], ats: Sequence[int], label: str
) -> Figure:
    is_grid = len(metrics) > 1
    figure = style.new_figure(4.0 if is_grid else 2.3, wide=True)
    panels = [(app, metric) for app in APPS for metric in metrics]
    grid = figure.subplots(len(APPS) if is_grid else 1, len(metrics) if is_grid else len(APPS), squeeze=False)
    handles = []
    for axes, (app, metric) in zip(grid.flat, panels, strict=True):
        handles = [
            _line(axes, results, (experiment, metric, app, policy), ats) for policy in results.policies
        ]
        axes.set(title=f"{_TITLES[metric]}, {app}", xlabel=label, xticks=ats, ylim=(0, None))
    style.legend_above(figure, handles, [style.short(policy) for policy in results.policies], 6)
    return figure


def _line(axes: Axes, results: Results, key: tuple[str, str, str, str], ats: Sequence[int]) -> object:
    means, errors = _means([results.of(*key, at) for at in ats])
    look = _look(results, key[-1])
    dashes = style.DASHES[look % len(style.DASHES)]
    return axes.errorbar(
        ats, means, errors, color=style.COLOURS[look], marker=style.MARKERS[look], ls=dashes, elinewidth=0.7
    )
