"""A walk on a Mosquitto of 2.0.20 or later, whichever this machine has. `make compatibility` tries more."""

import os
import re
import shlex
import subprocess
from pathlib import Path

from tests.e2e.runs import ENDLESS, LIGHT, assert_exact, start_run
from tests.e2e.sites import SINGLE, node, walking, write_site
from tests.needs import program
from tests.rehearsal import roots

RECENT = (2, 0, 20)


def version_in(text):
    return tuple(map(int, re.search(r"mosquitto version (\d+)\.(\d+)\.(\d+)", text).groups()))


def recent_mosquitto(folder):
    """This machine's if it will do, and else Debian 13's, with the C library that it was built for."""
    own = program("mosquitto")
    if version_in(subprocess.run([own, "-h"], capture_output=True, text=True).stdout) >= RECENT:
        return Path(own)
    root = roots.unpacked_mosquitto("trixie")
    loader = next(root.glob("usr/lib/*/ld-linux*"))
    command = shlex.join(map(str, [loader, "--library-path", loader.parent, root / "usr/sbin/mosquitto"]))
    script = folder / "mosquitto"
    script.write_text(f'#!/bin/sh\nexec {command} "$@"\n')
    script.chmod(0o755)
    return script


def test_a_walk_is_exact(tmp_path):
    path = f"{recent_mosquitto(tmp_path).parent}:{os.environ['PATH']}"
    walker = walking(tmp_path, "w", [(0, 0), (3, 300)], SINGLE)
    site = write_site(tmp_path, [node("a"), node("b", 300)], [walker])
    with start_run(site, *ENDLESS, *LIGHT, env={"PATH": path}) as run:
        run.hear("handed over: a -> b")
        run.stop()
    assert assert_exact(tmp_path / "trial", {"w": SINGLE})["broker"] == "mosquitto"
    assert version_in((tmp_path / "trial/logs/broker-b.log").read_text()) >= RECENT
