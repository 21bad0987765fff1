"""A node falls silent with no reset: nftables drops its packets, between two network namespaces."""

import contextlib
import subprocess

import pytest

from broker.server.private_broker import TUNING
from edge_node.runtimes.selection import docker_problem
from tests.e2e.runs import Command, assert_exact, print_gaps, table, unique
from tests.e2e.sites import DIAMOND, node, standing, write_site
from tests.needs import need, program, until

# They exist only inside the test's own namespaces, which have no other route.
ADDRESSES = {"near": "10.77.0.1", "far": "10.77.0.2"}
DROP_EVERYTHING = """
table inet silence {
    chain in { type filter hook input priority 0; iifname "wire" drop; }
    chain out { type filter hook output priority 0; oifname "wire" drop; }
}
"""
NODES = [node("controller", slots=3), node("host", 100, slots=5), node("parent", 0, 2)]


@pytest.fixture
def inside():
    """What to put before a command to run it on each side."""
    ip, names = program("ip"), dict(zip(ADDRESSES, unique("fogtrail-near", "fogtrail-far"), strict=True))
    with contextlib.ExitStack() as stack:
        for name in names.values():
            made = subprocess.run([ip, "netns", "add", name], capture_output=True)
            need(made.returncode == 0, "the right to make network namespaces")
            stack.callback(subprocess.run, [ip, "netns", "delete", name])
        commands = [("near", f"link add wire type veth peer name wire netns {names['far']}")]
        for side, address in ADDRESSES.items():
            steps = f"address add {address}/24 dev wire", "link set wire up", "link set lo up"
            commands += [(side, step) for step in steps]
        for side, command in commands:
            subprocess.run([ip, "-n", names[side], *command.split()], check=True)
        yield {side: [ip, "netns", "exec", name] for side, name in names.items()}


@contextlib.contextmanager
def mosquitto(folder, prefix, address, port):
    settings, log = folder / f"{port}.conf", folder / f"{port}.log"
    settings.write_text(f"listener {port} {address}\nallow_anonymous true\n{TUNING}")
    with log.open("wb") as stderr:
        server = subprocess.Popen([*prefix, program("mosquitto"), "-c", settings], stderr=stderr)
    try:
        until(lambda: " running" in log.read_text())
        yield f"mqtt://{address}:{port}"
    finally:
        server.kill()
        server.wait()


def silence(folder, inside, silent, runtime):
    """Silences one node until results flow without it, then lets it back with its stale copies."""
    sides = {each["id"]: "far" if each["id"] == silent else "near" for each in NODES}
    with contextlib.ExitStack() as stack:
        nodes = [
            each | {"broker": stack.enter_context(mosquitto(folder, inside[side], ADDRESSES[side], port))}
            for port, (each, side) in enumerate(zip(NODES, sides.values(), strict=True), 1883)
        ]
        site = write_site(folder, nodes, [standing("w", app=DIAMOND)], timing={})

        def start(name, command, *args, side="near"):
            arguments = command, site, "--insecure", *args
            return stack.enter_context(Command(folder / f"{name}.log", *arguments, prefix=inside[side]))

        def see_results(count):
            wanted = device.printed.count("\n") + count
            until(lambda: device.printed.count("\n") >= wanted, 120)

        def nft(*args, **options):
            subprocess.run([*inside["far"], program("nft"), *args], check=True, text=True, **options)

        recorder = start("record", "record", "--out", folder, "--trial", "trial")
        daemons = {
            name: start(name, "node", "--id", name, "--runtime", runtime, "--state", folder / name, side=side)
            for name, side in sides.items()
        }
        recorder.hear("recording")
        for name in ("controller", "host"):
            daemons[name].hear("parent is now")
        device = start("w", "device", "--state", folder / "w", "--patience-s", 0)
        see_results(200)
        nft("-f", "-", input=DROP_EVERYTHING)
        recorder.hear("restored on")
        see_results(400)
        nft("flush", "ruleset")
        daemons[silent].hear("parent is now", 2)
        see_results(200)
        device.interrupt(0)
        for daemon in daemons.values():
            daemon.press_ctrl_c()
        for daemon in daemons.values():
            daemon.end()
        recorder.interrupt(0)
    trial = folder / "trial"
    assert_exact(trial, {"w": DIAMOND})
    assert silent in {row["node"] for row in table(trial, "placements") if row["reason"] == "placed"}
    return trial


def test_results_are_exact_when_the_controller_falls_silent_and_returns(tmp_path, inside):
    trial = silence(tmp_path, inside, "controller", "process")
    assert ("controller", "failure") in {(row["source"], row["reason"]) for row in table(trial, "handovers")}


@pytest.mark.soak
@pytest.mark.parametrize("silent", ["controller", "host"])
@pytest.mark.parametrize("runtime", ["docker", "process"])
def test_each_silence(tmp_path, inside, runtime, silent):
    need(runtime == "process" or not docker_problem(), "Docker")
    print_gaps(silence(tmp_path, inside, silent, runtime), f"silent {silent}")
