"""HTTP services in real containers."""

import socket

import pytest

from edge_node.runtimes.selection import containers_of, open_runtime
from fogtrail.application import Application, Flow, Http, Module
from fogtrail.modules.protocol import STAMP, Close, Load, Loaded, Open, Run
from fogtrail.modules.values import decode, encode
from fogtrail.services.protocol import Ended, StartServer, StopServer
from fogtrail.site import Node, Site, Timing
from tests.e2e.runs import docker
from tests.edge_node.runtimes.rig import Rig
from tests.needs import until


def service(image, folder, start_s=120, **settings):
    module = Module(**{"image": image, "http": Http(8080), "command": ["/server.py", "8080"], **settings})
    flows = [Flow("sensor", "work"), Flow("work", "actuator")]
    app = Application(name="a", modules={"work": module}, flows=flows, path=folder / "a.toml")
    app.path.touch()
    rig, node = Rig("docker", app, folder), Node("gate", 1, 0.0, 0.0)
    site = Site(name="s", nodes=(node,), applications={"a": app}, timing=Timing(start_s=start_s))
    rig.runtime = open_runtime("docker", site, node, folder, rig)
    return rig


class User:
    """An instance, and the mirror of its state that a daemon would keep."""

    def __init__(self, rig, number, state=None):
        self.rig, self.number, self.state, self.seq = rig, number, dict(state or {}), 1000 * number
        rig.call("send", Open(number, b"", f"wälker {number}"))
        self.ask(Load(number, [entry for entry in self.state.items() if entry[1] is not None]))

    def ask(self, request):
        self.rig.call("send", request)
        return self.hear()

    def hear(self):
        reply = self.rig.next()
        for part in getattr(reply, "outcomes", [reply]):
            self.state |= getattr(part, "writes", [])
        return reply

    def post(self, *values):
        self.seq += 1
        inputs = {f"m{index}": encode(value) for index, value in enumerate(values)}
        self.rig.call("send", Run(self.number, [(self.seq, inputs | {STAMP: b"\x90"})]))

    def outcome(self, *values):
        self.post(*values)
        return self.hear().outcomes[0]

    def value(self, *values):
        outcome = self.outcome(*values)
        assert outcome.error is None, outcome.error
        return decode(outcome.value)

    def move(self, number):
        self.ask(StopServer(self.number, []))
        self.rig.call("send", Close(self.number))
        return User(self.rig, number, self.state)


def provided(rig):
    rig.call("provide", 64, 0.1)
    assert rig.next() == "ready"
    return rig


def test_users_share_one_server_that_has_no_network(image, tmp_path):
    with service(image, tmp_path, env={"MODE": "fast"}, timeout_s=2) as rig:
        one, two = User(provided(rig), 1), User(rig, 2)
        assert [one.value("add()"), two.value("add()")] == [1, 2]
        assert one.value("self.headers['Fogtrail-Device'], self.headers['Fogtrail-Seq']") == [
            "w%C3%A4lker%201",
            "1002",
        ]
        assert one.value("os.environ['MODE'], os.getuid(), socket.if_nameindex()[0][1]") == [
            "fast",
            1234,
            "lo",
        ]
        assert one.value(b"\x00\xff") == b"\x00\xff"
        assert one.value({"a": [1.5, None]}, b"\xff") == {"m0": {"a": [1.5, None]}, "m1": "/w=="}
        assert "500 Internal Server Error: ZeroDivisionError" in one.outcome("1 / 0").error
        assert one.value("[row for row in open('/proc/net/route')][1:]") == []
        # One user's task never ends, and the other is served meanwhile, and by the same server afterwards.
        one.post("time.sleep(99)")
        assert two.value("time.sleep(0.2) or add()") == 3
        assert "no answer in 2 s. Raise the module's `timeout_s`" in one.hear().outcomes[0].error
        assert two.value("add()") == 4
        one.post("os._exit(3)")
        assert "exited with status 3.\nIts last output:\n  starting" in rig.next()
    assert not containers_of(tmp_path)


def test_each_user_has_a_volume_that_survives_a_crash_and_has_a_limit(image, tmp_path):
    with service(
        image, tmp_path, volume="/data", volume_copy_s=0.01, env={"SAVES": "at once"}, ram_mb=8
    ) as rig:
        one, other = User(provided(rig), 1), User(rig, 2)
        assert other.value("add()") == 1
        # Until a copy has taken the place of the first task in the state.
        count = until(lambda: (counted := one.value("add()")) and one.state["t:1001"] is None and counted)
        one.post("add() and os._exit(1)")
        assert (ended := one.hear()).was_running and not ended.cannot_start
        one = User(rig, 3, one.state)
        assert one.value("add()") == count + 1
        assert not rig.warnings
        grow = "[open('/data/big', 'ab').write(os.urandom(1 << 20)) and time.sleep(0.01) for _ in range(200)]"
        assert "over the limit of 16 MiB" in one.outcome(grow).error
        assert "over the limit of 16 MiB" in one.move(4).outcome("add()").error
        assert other.value("add()") == 2
    assert not containers_of(tmp_path)


def test_a_move_takes_what_the_server_writes_as_it_stops(image, tmp_path):
    with service(image, tmp_path, volume="/data", volume_saved="on-stop") as rig:
        user = User(provided(rig), 1)
        assert [user.value("add()"), user.value("add()")] == [1, 2]
        # A move that is called off, and then one that is not.
        user.ask(StopServer(1, []))
        assert user.ask(StartServer(1, [])) == Loaded(1)
        assert user.value("add()") == 3
        user = user.move(2)
        assert not [key for key, value in user.state.items() if key.startswith("t:") and value]
        assert user.value("add()") == 4


@pytest.mark.soak
def test_a_server_that_saves_on_stop_is_copied_by_restarting_it_and_a_slow_task_is_undone(image, tmp_path):
    with service(
        image, tmp_path, volume="/data", volume_saved="on-stop", volume_copy_s=0.01, timeout_s=1
    ) as rig:
        user = User(provided(rig), 1)
        count = until(lambda: (counted := user.value("add()")) and user.state["t:1001"] is None and counted)
        assert "no answer in 1 s" in user.outcome("add() and time.sleep(9)").error
        assert not user.hear().was_running
        assert User(rig, 2, user.state).value("add()") == count + 1


@pytest.mark.soak
def test_an_error_from_the_front_end_of_a_server_that_has_died_is_not_the_tasks(image, tmp_path):
    # A child outlives the main process, and answers with an error as soon as that has gone.
    order = "(lambda r, w: os.fork() and os._exit(1) or os.close(w) or os.read(r, 1)[0])(*os.pipe())"
    with service(image, tmp_path, volume="/data") as rig:
        user = User(provided(rig), 1)
        user.post(order)
        assert isinstance(user.hear(), Ended)


@pytest.mark.soak
def test_the_operator_is_told_of_a_server_that_breaks_the_promise(image, tmp_path):
    with service(image, tmp_path, volume="/data", volume_copy_s=0.01) as rig:
        user = User(provided(rig), 1)
        until(lambda: user.value("add()") > 9 and user.state["t:1009"] is None)
        assert User(rig, 2, user.state).value("add()") < 9
        user.ask(StopServer(1, []))
        replayed, stopped = rig.warnings
        assert "differently when that was replayed" in replayed and 'volume_saved = "on-stop"' in stopped


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"image": "fogtrail-test-absent"}, "the image fogtrail-test-absent is not on this machine"),
        ({"http": Http(80), "start_s": 1}, "did not listen on port 80 of localhost in 0.75 s."),
        pytest.param({"http": Http(80)}, "It listens on 8080: check `http.port`", marks=pytest.mark.soak),
        pytest.param({"command": ["/server.py"]}, "IndexError", marks=pytest.mark.soak),
        pytest.param({"http": Http(8080, ready="/up")}, "answered GET /up with 501", marks=pytest.mark.soak),
    ],
)
def test_a_server_that_cannot_start_says_why(image, tmp_path, settings, message):
    with service(**{"image": image, "start_s": 20} | settings, folder=tmp_path, volume="/data") as rig:
        provided(rig).call("send", Open(1, b"", "w"))
        rig.call("send", StartServer(1, []))
        ended = rig.next()
        assert isinstance(ended, Ended) and ended.cannot_start and message in ended.reason
    assert not containers_of(tmp_path)


@pytest.mark.soak
def test_with_a_network_it_can_call_out_and_still_nobody_can_call_in(image, tmp_path):
    def address(containers):
        networks = [
            engine.api.inspect_container(each.id)["NetworkSettings"]["Networks"] for each in containers
        ]
        (found,) = [each["bridge"]["IPAddress"] for each in networks if "bridge" in each]
        return found

    with docker() as engine, service(image, tmp_path, network=True) as rig:
        plain = engine.containers.run(image, ["/server.py", "8080"], detach=True)
        try:
            user = User(provided(rig), 1)
            until(
                lambda: (
                    user.outcome(f"socket.create_connection({address([plain]), 8080}, 5).close()").error
                    is None
                )
            )
            socket.create_connection((address([plain]), 8080), 5).close()
            with pytest.raises(TimeoutError):
                socket.create_connection((address(containers_of(tmp_path)), 8080), 1)
        finally:
            plain.remove(force=True)
