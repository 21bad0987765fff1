"""The command on a Python that lacks the modules and functions which only Unix has, as on Windows."""

import subprocess
import sys

from trials.cli import COMMANDS

WITHOUT_UNIX = """
import os, signal, sys
import psutil  # It has a side of its own for each system.
sys.modules.update(dict.fromkeys(["fcntl", "pwd", "grp", "resource", "termios"]))
del os.getuid, os.geteuid, os.getgid, os.killpg, os.setsid, os.getloadavg, os.chown
del signal.SIGHUP, signal.SIGKILL, signal.SIGSTOP, signal.SIGCONT
from trials.cli import main
"""


def without_unix(script, folder):
    command = [sys.executable, "-c", WITHOUT_UNIX + script]
    done = subprocess.run(command, capture_output=True, text=True, cwd=folder)
    assert done.returncode == 0, done.stderr
    return done


def test_every_command_loads_and_those_that_run_nodes_say_what_they_need(tmp_path):
    script = "".join(f"import trials.commands.{name}\n" for name in COMMANDS)
    for words in ("demo", "run site.toml --out trial", "node site.toml", "bench"):
        script += f"assert main({words.split()}) == 2\n"
    assert without_unix(script, tmp_path).stderr.count("needs Linux. Use a Linux machine, or WSL") == 4
    assert not list(tmp_path.iterdir())


def test_an_operators_laptop_can_plan_and_provision(tmp_path):
    steps = (
        "init",
        "check site.toml",
        "simulate site.toml --out trial --seconds 2 --no-report",
        "export trial --table tasks",
        "provision site.toml --out fleet",
        "enrol fleet w1 --no-send",
        "app run app.toml --tasks 3",
    )
    script = "main(['doctor'])\n" + "".join(f"assert main({words.split()}) == 0\n" for words in steps)
    printed = without_unix(script, tmp_path).stdout
    assert "nodes and local runs need Linux" in printed and " influxdb " in printed
    assert '{"seq": 2,' in printed
