"""What both runtimes promise."""

import json
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from edge_node.runtimes.ownership import process_mark
from edge_node.runtimes.selection import clear_orphans, containers_of
from fogtrail.modules.protocol import Close, Load, Loaded, Open, Run
from fogtrail.modules.values import encode
from tests.edge_node.runtimes.rig import OBEDIENT, Rig, need_docker
from tests.fogtrail.modules.written import write_app
from tests.needs import fogtrail, until

both = pytest.mark.parametrize("name", ["process", "docker"])


@both
def test_users_have_their_own_state_and_large_frames_pass_both_ways(name, tmp_path):
    with Rig(name, write_app(tmp_path, OBEDIENT), tmp_path / ("long" * 40)) as rig:
        rig.call("send", Open(2, encode({})))
        rig.open()
        rig.call("send", Run(2, [(0, {})]))
        rig.call("send", Open(2, encode({})))
        rig.call("send", Load(2, [("blob", encode(b"x" * (9 << 20)))]))
        assert rig.next() == Loaded(2)
        assert rig.value("print('chatter') or len(state['blob'])", instance=2) == 9 << 20
        assert "KeyError" in rig.ask("state['blob']").outcomes[0].error
        rig.call("send", Close(2))

        # All of ram_mb at once, with a small reply right behind it.
        rig.call("send", Run(1, [(0, {"sensor": encode("state.update(a=b'y' * (64 << 20), b=1)")})]))
        assert rig.ask("len(state)").outcomes[0].writes == [("a", encode(b"y" * (64 << 20))), ("b", b"\x01")]
        assert rig.next().outcomes[0].value == encode(2)
    assert not containers_of(rig.folder) and not rig.warnings


def test_requests_that_share_a_write_are_each_answered_once_and_in_order(tmp_path):
    with Rig("process", write_app(tmp_path, OBEDIENT), tmp_path) as rig:
        rig.open()
        rig.turn()
        runtime, heard = rig.runtime, rig.events["work"]
        # Collecting from inside a report, as the daemon does.
        rig.module_replied = lambda _, reply: (heard.put_nowait(reply), runtime.collect())
        sizes = [1, 40_000, 40_000, 2, 100_000, 3]
        for seq, size in enumerate(sizes):
            reading = encode(f"len({'x' * size!r})")
            runtime.send((rig.app.name, "work"), Run(1, [(seq, {"sensor": reading})]), more=True)
        runtime.flush()
        assert runtime.awaits_replies
        assert [rig.next().outcomes[0].value for _ in sizes] == list(map(encode, sizes))
        assert heard.empty() and not runtime.awaits_replies


@both
def test_a_module_with_siblings_data_and_numpy_gives_what_app_run_gives(name, tmp_path, monkeypatch):
    code = """
        import decimal, hashlib, loose, typing_extensions, pathlib, sqlite3, statistics, zlib
        import numpy as np
        from fogtrail.apps.load import burn
        from maths.gain import GAIN
        def work(task, state):
            text = pathlib.Path(__file__).with_name("weights.txt").read_text()
            return [np.linalg.norm([GAIN, float(text)]), list(set("abcdefghij")), burn(1)]
    """
    app = write_app(tmp_path, code, files={"maths/gain.py": "GAIN = 3", "weights.txt": "4"})
    (tmp_path / "path").mkdir()
    (tmp_path / "path" / "loose.py").touch()
    monkeypatch.syspath_prepend(tmp_path / "path")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "path"), prepend=":")
    (tmp_path / "weights.txt").chmod(0o600)
    expected = json.loads(fogtrail("app", "run", app.path, "--tasks", 1).stdout)["value"]["work"]
    with Rig(name, app, tmp_path) as rig:
        rig.open()
        assert rig.value(0) == expected and expected[0] == 5


@both
def test_an_ending_is_explained_and_the_module_can_be_provided_again(name, tmp_path):
    with Rig(name, write_app(tmp_path, OBEDIENT), tmp_path) as rig:
        rig.open()
        reason = rig.ask("print('last words') or os._exit(7)")
        assert "status 7" in reason and "last words" in reason
        until(lambda: rig.turn() or not containers_of(tmp_path))
        rig.open()
        assert not containers_of(tmp_path, "other")
        (running,) = containers_of(tmp_path, "work")
        running.pause()
        running.unpause()
        assert rig.value("1 + 1") == 2
        running.kill()
        assert "killed" in rig.next()


@both
def test_a_module_retired_while_it_starts_is_never_heard_of(name, tmp_path):
    with Rig(name, write_app(tmp_path, OBEDIENT), tmp_path) as rig:
        rig.call("provide", 64, 0.1)
        rig.turn()
        rig.call("retire")
        rig.turn()
    assert rig.events["work"].empty() and not containers_of(tmp_path)


def test_a_hang_garbage_and_a_failed_import_each_end_one_module_only(tmp_path):
    modules = {name: {"run": "chain.py:work"} for name in ("work", "stuck", "noisy")}
    modules |= {"broken": {"run": "broken.py:work"}, "foreign": {"image": "any"}}
    modules["stuck"]["timeout_s"] = 1
    app = write_app(tmp_path, OBEDIENT, modules=modules, files={"broken.py": "1 / 0"})
    with Rig("process", app, tmp_path) as rig:
        for module in ("work", "stuck", "noisy"):
            rig.open(module)
        garbage = "os.write(int(os.environ['FOGTRAIL_SOCKET']), b'not a frame')"
        assert "broke the container protocol" in rig.ask(garbage, module="noisy")
        for module, words in (("broken", "ZeroDivisionError"), ("foreign", "needs Docker")):
            rig.call("provide", 64, 0.1, module=module)
            assert words in rig.next(module)
        assert "no answer for 1 s" in rig.ask("__import__('time').sleep(1000)", module="stuck")
        assert rig.value("3") == 3


DAEMON = """
import sys, pathlib
from fogtrail.application import load_application
from tests.edge_node.runtimes.rig import *
folder = pathlib.Path(sys.argv[2])
with Rig(sys.argv[1], load_application(folder / "app.toml"), folder) as rig:
    rig.open()
    rig.call("send", Run(1, [(0, {"sensor": encode(sys.argv[3])})]))
    rig.turn()
    print(flush=True)
    input()
"""


def start_daemon(name, folder, task):
    write_app(folder, OBEDIENT)
    command = [sys.executable, "-c", DAEMON, name, folder, task]
    daemon = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert daemon.stdout.readline() == b"\n"
    return daemon


def test_no_process_outlives_a_killed_daemon_even_one_stuck_in_compiled_code(tmp_path):
    task = "__import__('subprocess').Popen(['sleep', '60']) and sum(range(10**10))"
    with start_daemon("process", tmp_path, task) as daemon:
        family = until(lambda: len(found := psutil.Process(daemon.pid).children(True)) == 2 and found)
        daemon.kill()

    def lives(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    until(lambda: not any(map(lives, family)), timeout=20)


def test_orphans_are_cleared_but_not_a_living_run_with_the_same_node_id(tmp_path):
    need_docker()
    with Rig("docker", write_app(tmp_path / "living", OBEDIENT), tmp_path / "living") as rig:
        rig.open()
        with start_daemon("docker", tmp_path / "dead", "__import__('time').sleep(60)") as daemon:
            (folder,) = Path("/tmp").glob(f"fogtrail-modules-{process_mark(daemon.pid)}-*")
            assert len(containers_of(tmp_path / "dead")) == 1
            daemon.kill()
        clear_orphans()
        until(lambda: not containers_of(tmp_path / "dead") and not folder.exists())
        assert rig.value("2") == 2


def test_the_process_runtime_does_not_load_the_docker_sdk():
    code = "import sys, edge_node.runtimes.blocking; sys.exit('docker' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
