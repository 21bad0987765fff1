"""Starts the real command, and looks at what it leaves as an outsider would."""

import collections
import contextlib
import itertools
import json
import os
import re
import signal
import subprocess
import uuid

import psutil

from tests.needs import FOGTRAIL, fogtrail, need, until

LIGHT = ("--runtime", "process", "--no-influx")
# For a run that the test ends, once it has seen what it waits for.
ENDLESS = ("--seconds", 600)


class Command:
    """In a session of its own, as on a terminal. Leaving the block kills whatever is left of it."""

    def __init__(self, log, *args, env=None, prefix=(), **options):
        self._log, self._output = log, log.with_suffix(".out")
        # Every descendant inherits it, even one that outlives its parent.
        self._mark = uuid.uuid4().hex
        with log.open("wb") as stderr, self._output.open("wb") as stdout:
            self.process = subprocess.Popen(
                [*prefix, *FOGTRAIL, *map(str, args)],
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                env={**os.environ, **(env or {}), "LC_FOGTRAIL_TEST": self._mark},
                start_new_session=True,
                **options,
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        with contextlib.suppress(AssertionError):
            until(lambda: not self.family(), 30)
        self.kill_family()

    @property
    def said(self):
        return self._log.read_text()

    @property
    def printed(self):
        return self._output.read_text()

    def family(self):
        everyone = psutil.process_iter(["environ"])
        return [
            each for each in everyone if (each.info["environ"] or {}).get("LC_FOGTRAIL_TEST") == self._mark
        ]

    def kill_family(self):
        """All are stopped first, so that none can tidy up after another."""
        family = self.family()
        for number in (signal.SIGSTOP, signal.SIGKILL):
            for each in family:
                with contextlib.suppress(psutil.NoSuchProcess):
                    each.send_signal(number)

    def hear(self, pattern, times=1, timeout=150):
        def found():
            has_ended, matches = self.process.poll() is not None, re.findall(pattern, self.said)
            assert len(matches) >= times or not has_ended, f"it ended without {pattern!r}:\n{self.said}"
            return len(matches) >= times and matches

        try:
            return until(found, timeout)
        except AssertionError as error:
            raise AssertionError(f"{error}\nwaiting for {pattern!r} in:\n{self.said}") from None

    def press_ctrl_c(self):
        os.killpg(self.process.pid, signal.SIGINT)

    def end(self, status=0, timeout=240):
        assert self.process.wait(timeout) == status, self.said
        assert not self.family()
        return self

    def interrupt(self, status=130):
        self.press_ctrl_c()
        return self.end(status)

    def stop(self):
        """For a run that must have passed its checks. It spares the seconds that a report takes."""
        self.press_ctrl_c()
        self.hear("writing the report")
        self.interrupt()
        assert "failed: " not in self.said
        return self

    def see_results_flow(self):
        """Returns once tasks that have yet to be sent have been completed."""
        line = r"([\d,]+) of ([\d,]+) tasks completed"
        seen = len(re.findall(line, self.said))
        sent = int(self.hear(line, seen + 1)[seen][1].replace(",", ""))
        until(lambda: int(re.findall(line, self.said)[-1][0].replace(",", "")) > sent, 150)


def start_run(site, *args, **options):
    """Its trial is the folder `trial` beside the site."""
    return Command(site.parent / "run.log", "run", site, "--out", site.parent / "trial", *args, **options)


def table(trial, name):
    return json_lines(fogtrail("export", trial, "--table", name, "--format", "jsonl").stdout)


def json_lines(text):
    return [json.loads(line) for line in text.splitlines()]


def summary(trial):
    return json.loads((trial / "summary.json").read_text())


def assert_exact(trial, apps):
    """`apps` maps each walker to its application. Returns the summary."""
    results, facts = table(trial, "results"), summary(trial)
    tasks = facts["tasks"]
    assert (tasks["sent"], tasks["completed"]) == (len(results), len(results))
    assert (tasks["lost"], tasks["duplicated"]) == (0, 0)
    assert {row["device"] for row in results} == set(apps)
    references = {
        app: json_lines(fogtrail("app", "run", app, "--tasks", len(results)).stdout)
        for app in set(apps.values())
    }
    for device, app in apps.items():
        got = [{"seq": row["seq"], "value": row["value"]} for row in results if row["device"] == device]
        assert got == references[app][: len(got)], device
    return facts


def print_gaps(trial, failure):
    """A table row for each walker, with its longest wait between results. Times are for reading, not asserting."""
    arrivals_s = collections.defaultdict(list)
    for row in table(trial, "tasks"):
        arrivals_s[row["device"]].append(row["due_s"] + row["latency_ms"] / 1000)
    for device, times_s in arrivals_s.items():
        gap_s = max(later - earlier for earlier, later in itertools.pairwise(sorted(times_s)))
        name = f"{failure} in {device}" if len(arrivals_s) > 1 else failure
        print(f"\n| {name} | {gap_s:.2f} s | load {os.getloadavg()[0]:.1f} |", end="")


def docker():
    from edge_node.runtimes.selection import docker_problem

    need(not docker_problem(), "Docker")
    import docker

    return contextlib.closing(docker.from_env())


def containers(engine, *nodes):
    """Stopped ones too."""
    labels = [f"fogtrail.node={node}" for node in nodes]
    return [each for label in labels for each in engine.api.containers(all=True, filters={"label": label})]


def host_configs(engine, *nodes):
    """Without those of containers that go while they are being looked at."""
    from docker.errors import NotFound

    found = []
    for each in containers(engine, *nodes):
        with contextlib.suppress(NotFound):
            found.append(engine.api.inspect_container(each)["HostConfig"])
    return found


def unique(*names):
    """Node ids that no other run on this machine has, since a container's label holds only the id."""
    suffix = uuid.uuid4().hex[:6]
    return [f"{name}-{suffix}" for name in names]
