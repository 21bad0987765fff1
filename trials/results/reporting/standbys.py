"""The report's section on state that was sent ahead."""

from typing import Any

from trials.results.reporting.page import Page, number


def add_standbys(page: Page, summary: dict[str, Any]) -> None:
    standbys, backups = summary["standbys"], summary["backups"]
    if standbys is None:
        return
    page.section("Standbys")
    how = "modelled" if summary["mode"] == "simulated" else "measured"
    page.text(
        "A standby is one instance's state, sent ahead to the predicted next node. It is the backup too. "
        f"Its bytes count as wasted unless it took over. Its bytes and CPU time are {how}."
    )
    counts = [standbys[outcome] for outcome in ("used", "unused", "gave_way", "ended")]
    head = [
        "took over",
        "not used",
        "gave way",
        "ended with the walk",
        "received (MB)",
        "wasted (MB)",
        "CPU (s)",
    ]
    page.table(head, [[*counts, standbys["bytes"] / 1e6, standbys["wasted_bytes"] / 1e6, standbys["cpu_s"]]])
    text = f"The largest held {number(standbys['largest_state_bytes'] / 1e6, 'MB')} of state."
    if backups["most_mb_on_a_node"] is not None:
        text += f" The backups on one node reserved at most {number(backups['most_mb_on_a_node'], 'MB')}."
    page.text(text)
