"""`fogtrail run` from start to finish: the trial, what is said meanwhile, its report and its exit status."""

import argparse
import asyncio
import logging
import math
import shlex
import shutil
import signal
import time
from pathlib import Path

from broker import loop
from broker.link import orders
from fogtrail.crowds import taking_part
from fogtrail.errors import InputError
from fogtrail.protocol import topics
from fogtrail.site import Fault, Site
from trials.live.dashboard.address import Address, add_dashboard_argument
from trials.live.dashboard.live import Controls, serve_dashboard
from trials.live.local import checks
from trials.live.local.services import Services
from trials.live.local.testbed import RunSettings, Testbed, open_testbed
from trials.live.progress import comment, summary_lines
from trials.live.recording.influx import add_influx_arguments
from trials.planning.validation import check_site
from trials.results.store.writer import refuse_to_overwrite

log = logging.getLogger(__name__)

_PROGRESS_S = 5.0
_UNHEARD_S = 3.0
# Room may yet be found for a walker that lost a race for it.
_NO_ROOM_S = 5.0
_MOST_DESCRIBED = 10


def add_local_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--runtime", choices=("docker", "process"), help="default: Docker if it answers")
    parser.add_argument("--secure", action="store_true", help="use the field's certificates and ACLs")
    parser.add_argument("--broker", metavar="URL", help="one broker that is running already, for every node")
    parser.add_argument("--insecure", action="store_true", help="allow that broker to be beyond loopback")
    parser.add_argument("--no-influx", action="store_true", help="do not start an InfluxDB for this run")
    add_influx_arguments(parser)
    add_dashboard_argument(parser)


def conduct(site: Site, out: Path, args: argparse.Namespace, introduction: str = "") -> int:
    """Returns the exit status."""
    refuse_to_overwrite(out)
    if not site.walkers:
        raise InputError(site.path, "has no walker, so there is nothing to run", "Add one under [[walkers]].")
    notes, services = check_site(site), Services(site, args)
    site = taking_part(site, args.seconds or math.inf)
    for note in filter(None, [introduction, *notes]):
        log.info("%s", note)
    with services.open() as influx:
        settings = RunSettings(out, services.runtime, args.seconds, args.broker, args.secure, influx)
        testbed = loop.run(_play(site, settings, args.dashboard))
        points = checks.task_points(testbed)
    print(*summary_lines(testbed.summary), sep="\n", flush=True)
    if points is not None:
        gone = f"; it has ended with the run. To load your own: {checks.load_command(testbed)}"
        print(f"{'InfluxDB':<10}{points:,} task points read back{gone if services.is_influx_private else ''}")
    problems = checks.problems(testbed, points)
    has_report = testbed.interruptions < 2 and _write_report(out)
    if not has_report:
        log.info("for the report, run: fogtrail report %s", shlex.quote(str(out)))
    for problem in problems:
        log.error("failed: %s", problem)
    return 1 if problems else 130 if testbed.interruptions or not has_report else 0


class _Stopped(KeyboardInterrupt):
    """A plain KeyboardInterrupt that leaves an `exec`, as in a dataclass, kills Python at exit even if caught."""


def _write_report(out: Path) -> bool:
    """False if it was interrupted, which it may be: nothing is left to take down."""
    is_stopped = False

    def stop(*_: object) -> None:
        nonlocal is_stopped
        is_stopped = True
        raise _Stopped

    try:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, stop)
        log.info("writing the report")
        from trials.results.reporting.report import write_report

        print(f"{'report':<10}{write_report(out).absolute().as_uri()}", flush=True)
    except BaseException:
        # An import that is interrupted may raise an error of its own instead.
        if not is_stopped:
            raise
        return False
    return True


async def _play(site: Site, settings: RunSettings, address: Address | None) -> Testbed:
    out, was_there, dashboard = settings.out, settings.out.exists(), None
    async with open_testbed(site, settings) as testbed:
        loop.on_stop_signal(lambda: _interrupt(testbed))
        testbed.recorder.listen(comment)
        try:
            dashboard = await serve_dashboard(testbed.recorder, _controls(testbed), address)
        except InputError as error:
            refusal = error
        else:
            try:
                log.info("dashboard: %s", dashboard.url)
                await _walk(testbed)
            finally:
                await dashboard.close()
    if dashboard is None:
        # Nothing has run, and the same command should work once the address is mended.
        shutil.rmtree(out.resolve())
        if was_there:
            out.resolve().mkdir()
        raise refusal
    return testbed


async def _walk(testbed: Testbed) -> None:
    site, seen = testbed.site, testbed.observer.seen
    log.info("starting %s", _count(len(site.nodes), "node"))
    await testbed.start_nodes()
    if not testbed.interruptions:
        log.info("starting %s, and placing modules", _count(len(site.walkers), "walker"))
    await testbed.start_walkers()
    # With no room for anyone, walking would only lose every task.
    if testbed.interruptions or not await loop.until(
        lambda: seen["deployed"] or not seen["no-room"], _NO_ROOM_S
    ):
        return
    placed = [walker for walker in site.walkers if walker.id in seen["deployed"]][:_MOST_DESCRIBED]
    # A node's records may come a moment after its device's.
    await loop.until(lambda: all(map(testbed.observer.describe, placed)), 1.5)
    for whereabouts in filter(None, map(testbed.observer.describe, placed)):
        log.info("%s", whereabouts)
    if testbed.interruptions:
        return
    log.info("walking for %g s; Ctrl-C ends it early", testbed.settings.seconds)
    progress = asyncio.create_task(_show_progress(testbed, await testbed.begin()))
    try:
        await testbed.wait()
    finally:
        progress.cancel()
    log.info("stopping the nodes")


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _interrupt(testbed: Testbed) -> None:
    testbed.interrupt()
    hint = "; press Ctrl-C again not to wait for the last results"
    log.info("stopping%s", hint if testbed.interruptions < 2 else " at once")


def _controls(testbed: Testbed) -> Controls:
    def drag(walker: str, lat: float, lon: float) -> None:
        if walker not in testbed.clients:
            raise InputError(walker, "has not started", "Wait until it is on the map.")
        testbed.clients[walker].tell(orders.Drag(lat, lon))

    return Controls(
        drag=drag,
        kill=lambda node: testbed.inflict(Fault("kill-node", target=node)),
        restart=lambda node: testbed.inflict(Fault("restart-node", target=node, for_s=0.1)),
        stop=testbed.interrupt,
    )


async def _show_progress(testbed: Testbed, began_at: float) -> None:
    seconds = testbed.settings.seconds or math.inf
    while True:
        await asyncio.sleep(_PROGRESS_S)
        devices, elapsed_s = testbed.observer.devices.values(), time.monotonic() - began_at
        where = f"{elapsed_s:.0f} of {seconds:g} s" if elapsed_s < seconds else "waiting for the last results"
        counts = sum(device.completed for device in devices), sum(device.sent for device in devices)
        unheard = _unheard(testbed)
        stale = f"; no recent status from {', '.join(unheard[:_MOST_DESCRIBED])}" if unheard else ""
        log.info("[%s] %s of %s tasks completed%s", where, *(f"{count:,}" for count in counts), stale)
        for problem in testbed.recorder.problems:
            log.warning("warning: %s", problem)


def _unheard(testbed: Testbed) -> list[str]:
    """A walker reports through its controller, so its counts stand still while it has none."""
    since, heard_at = time.monotonic() - _UNHEARD_S, testbed.recorder.heard_at
    # One that has left may share a process with others, and one that comes late may not have spoken yet.
    present = {name for name, status in testbed.observer.devices.items() if not status.final}
    present |= {
        walker.id for walker in testbed.site.walkers if not walker.start_s
    } - testbed.observer.devices.keys()
    running = (name for name, client in testbed.clients.items() if client.is_running and name in present)
    return [name for name in running if heard_at.get(topics.device(name), 0.0) < since]
