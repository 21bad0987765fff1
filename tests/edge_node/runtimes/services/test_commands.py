"""Services as users meet them: in `check`, in `app run`, and in a whole run."""

import pytest
import tomli_w

from edge_node.runtimes.selection import image_notes
from fogtrail.errors import InputError
from fogtrail.site_file import load_site
from tests.e2e.runs import ENDLESS, docker, json_lines, start_run, table, unique
from tests.e2e.sites import node, standing, write_site
from tests.needs import fogtrail


def write_app(folder, name, order, **module):
    """Its sensor gives the obedient server the same order in every task."""
    (folder / f"{name}_order.py").write_text(f"def give(task, state):\n    return {order!r}\n")
    service = {"http": {"port": 8080}, "command": ["/server.py", "8080"], **module}
    flows = [{"from": a, "to": b} for a, b in (("sensor", "ask"), ("ask", "work"), ("work", "actuator"))]
    modules = {"ask": {"run": f"{name}_order.py:give", "pin": "device"}, "work": service}
    app = {"name": name, "sensor": {"interval_ms": 200}, "modules": modules, "flows": flows}
    (folder / f"{name}.toml").write_text(tomli_w.dumps(app))
    return str(folder / f"{name}.toml")


def test_check_finds_what_is_wrong_with_an_image(image, tmp_path):
    def notes(image, host=None, **module):
        app = write_app(tmp_path, "a", "", image=image, **module)
        nodes = [node("gate", **({"host": host} if host else {}))]
        return image_notes(load_site(write_site(tmp_path, nodes, [standing("w", app=app)])))

    assert notes(image) == []
    with pytest.raises(InputError, match=r"modules\.work\.image.*is not on this machine"):
        notes("fogtrail-test-absent")
    assert "is not on this machine" in notes("fogtrail-test-absent", host="127.0.0.1")[0]
    with docker() as engine:
        container = engine.containers.create(image)
        other = container.commit(changes=["EXPOSE 3000", "VOLUME /var/lib/db"])
        container.remove()
        try:
            port, data = notes(other.id.removeprefix("sha256:"), volume="/data")
        finally:
            engine.images.remove(other.id)
    assert "exposes port 3000" in port and 'unless volume = "/var/lib/db"' in data


@pytest.mark.soak
def test_app_run_goes_on_after_a_slow_task_and_calibrate_measures_the_volume(image, tmp_path):
    order = "(add(), self.headers['Fogtrail-Seq'] == '1' and time.sleep(9))[0]"
    settings = {"image": image, "volume": "/data", "env": {"SAVES": "at once"}, "timeout_s": 1}
    done = fogtrail("app", "run", write_app(tmp_path, "slow", order, **settings), "--tasks", 3, status=1)
    assert [(row["seq"], row["value"]["work"]) for row in json_lines(done.stdout)] == [(0, 1), (2, 2)]
    assert "no answer in 1 s" in done.stderr
    measured = fogtrail("calibrate", write_app(tmp_path, "quick", "add()", **settings), "--tasks", 20).stdout
    (tmp_path / "measured.toml").write_text(measured)
    assert len(json_lines(fogtrail("app", "run", tmp_path / "measured.toml", "--tasks", 2).stdout)) == 2


@pytest.mark.soak
def test_services_that_misbehave_harm_no_other_user(image, tmp_path):
    own = {"image": image, "volume": "/data", "env": {"SAVES": "at once"}, "ram_mb": 16, "timeout_s": 3}
    whose = "self.headers['Fogtrail-Device']"
    order = (
        f"time.sleep(99) if {whose} == 'hung' else os._exit(1) if {whose} == 'fatal' else "
        f"open('/data/big', 'ab').write(os.urandom(9 << 20)) if {whose} == 'greedy' else "
        f"socket.gethostbyname('weather.invalid') if {whose} == 'online' else add()"
    )
    app = write_app(tmp_path, "a", order, **own)
    walkers = [standing(name, app=app) for name in ("good", "hung", "fatal", "greedy", "online")]
    with start_run(
        write_site(tmp_path, [node(*unique("gate"), slots=8)], walkers), *ENDLESS, "--no-influx"
    ) as run:
        for sign in ("no answer in 3 s", "died 3 times", "over the limit of 32 MiB", "set `network = true`"):
            run.hear(sign)
        run.press_ctrl_c()
        run.hear("press Ctrl-C again")
        run.press_ctrl_c()
        run.process.wait(200)
    counts = [row["value"]["work"] for row in table(tmp_path / "trial", "results") if row["device"] == "good"]
    assert counts == list(range(1, len(counts) + 1)) and len(counts) > 10
