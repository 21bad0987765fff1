"""What only Docker does: isolation, limits, images and ownership."""

import contextlib
import io
import os
import secrets
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import docker
import pytest

from edge_node.runtimes import ownership, supervisor
from edge_node.runtimes.docker import engine, image, python_layer
from edge_node.runtimes.selection import containers_of, docker_problem
from fogtrail.application import load_application
from fogtrail.errors import InputError
from fogtrail.modules.protocol import Close, Expect, Load, Open, Run
from fogtrail.modules.values import decode, encode
from tests.edge_node.runtimes.rig import OBEDIENT, Rig, need_docker
from tests.fogtrail.modules.written import write_app
from tests.needs import fogtrail, need, program, until

EXAMPLE = Path(__file__).parents[3] / "examples" / "c-module"
MIB = 1 << 20


@pytest.fixture
def api():
    need_docker()
    with contextlib.closing(engine.connect()) as api:
        yield api


@pytest.fixture(scope="module")
def tally(tmp_path_factory):
    """The C example, built as its Makefile says, under a tag of this test's own."""
    need_docker()
    program("cc")
    folder, tag = tmp_path_factory.mktemp("c") / "example", f"fogtrail-test-{secrets.token_hex(4)}"
    shutil.copytree(EXAMPLE, folder, ignore=shutil.ignore_patterns("tally"))
    # The label keeps two runs of this test from sharing an image, which either may remove.
    (folder / "Dockerfile").write_text(
        (EXAMPLE / "Dockerfile").read_text().replace("COPY", f"LABEL t={tag}\nCOPY")
    )
    subprocess.run([program("make"), f"IMAGE={tag}"], cwd=folder, check=True, capture_output=True)
    (folder / "tally.toml").write_text((EXAMPLE / "tally.toml").read_text().replace("fogtrail-tally", tag))
    yield load_application(folder / "tally.toml")
    with contextlib.closing(engine.connect()) as api:
        api.remove_image(tag)


def test_a_container_is_confined_and_its_limits_follow_its_users(api, tmp_path, monkeypatch):
    need(api.info()["MemoryLimit"], "an engine that can limit memory")
    monkeypatch.setattr(supervisor, "SHRINK_AFTER_S", 0)
    with Rig("docker", write_app(tmp_path, OBEDIENT), tmp_path) as rig:
        rig.open()
        (container,) = containers_of(tmp_path)

        def limits():
            rig.turn()
            config = api.inspect_container(container.id)["HostConfig"]
            return config["Memory"] // MIB, config["CpuShares"], config["CpuQuota"] >= 100_000

        assert api.inspect_container(container.id)["Config"]["Labels"]["fogtrail.node"] == "gate"
        status = rig.value("open('/proc/self/status').read()")
        assert "CapBnd:\t0000000000000000" in status and "NoNewPrivs:\t1" in status
        assert rig.value("os.getuid()") != 0
        assert rig.value("open('/proc/net/route').read().count('\\n')") <= 1
        assert "eth0" not in rig.value("open('/proc/net/dev').read()")
        assert rig.value("[os.statvfs(p).f_flag & os.ST_RDONLY for p in ('/', '/app', '/tmp')]") == [1, 1, 0]
        assert limits() == (240, 102, True)

        rig.call("provide", 320, 0.5)
        rig.call("send", Open(2, encode({})))
        assert rig.value("len(b'x' * (260 << 20))", instance=2) == 260 * MIB
        assert limits() == (496, 512, True)
        rig.call("send", Close(2))
        rig.call("provide", 64, 0.1)
        until(lambda: limits() == (240, 102, True))
        assert "ram_mb" in rig.ask("len(b'x' * (260 << 20))")


def test_an_engine_that_cannot_limit_memory_warns_once_and_goes_on(api, tmp_path, monkeypatch):
    info = api.info() | {"MemoryLimit": False}
    monkeypatch.setattr(docker.APIClient, "info", lambda self: info)
    with Rig("docker", write_app(tmp_path, OBEDIENT), tmp_path) as rig:
        rig.open()
        rig.call("provide", 128, 0.2)
        rig.call("send", Open(2, encode({})))
        assert rig.value("5", instance=2) == 5
    assert len(rig.warnings) == 1 and "cgroup_enable=memory" in rig.warnings[0]


def test_the_c_module_gives_its_python_twins_results(tally):
    twin = fogtrail("app", "run", EXAMPLE / "twin.toml", "--tasks", 300).stdout
    assert fogtrail("app", "run", tally.path, "--tasks", 300).stdout == twin != ""


def test_the_c_module_takes_part_in_a_post_copy_migration_as_its_twin_does(tally, tmp_path):
    def run(*readings):
        return Run(1, [(seq, {"sensor": encode(reading)}) for seq, reading in enumerate(readings)])

    def transcript(runtime, app):
        with Rig(runtime, app, tmp_path) as rig:
            rig.open("tally")
            for request in script:
                rig.call("send", request, module="tally")
            replies = [rig.next("tally") for request in script if isinstance(request, Run | Load)]
        return [
            [reply.needs, *[o.error is not None or decoded(o) for o in reply.outcomes]]
            for reply in replies
            if hasattr(reply, "needs")
        ]

    def decoded(outcome):
        return decode(outcome.value), [(key, value and decode(value)) for key, value in outcome.writes]

    script = [
        *(Load(1, [("bin/0", encode(490)), ("bin/1", encode(1))]), Expect(1, ["bin/1", "bin/2"])),
        *(run(3), run(4), Load(1, [("bin/1", encode(70)), ("bin/0", encode(1))], expected_only=True)),
        *(run(4), run(9), run(3), run("text"), Close(1), Open(1, encode({"bins": 3, "full": 9})), run(5)),
    ]
    in_c = transcript("docker", tally)
    assert in_c == transcript("process", load_application(EXAMPLE / "twin.toml"))
    assert in_c[1:4] == [["bin/1"], [None, (74, [("bin/1", 74)])], [None, (502, [("bin/0", None)])]]


def test_a_missing_image_is_never_pulled(api, tmp_path):
    app = write_app(tmp_path, modules={"work": {"image": "fogtrail-test-absent"}})
    assert "never pulls" in fogtrail("app", "run", app.path, status=2).stderr
    with Rig("docker", app, tmp_path) as rig:
        rig.call("provide", 64, 0.1)
        assert "never pulls" in rig.next()
    with pytest.raises(InputError, match="base_image"):
        image.ensure_image(api, [], "fogtrail-test-absent")


def test_racing_daemons_build_once_on_a_base_with_no_python(api, tally, tmp_path, caplog):
    base = tally.modules["tally"].image
    with caplog.at_level("INFO"), ThreadPoolExecutor() as threads:
        (built,) = set(threads.map(lambda _: image.ensure_image(api, [], base), range(3)))
    try:
        assert caplog.text.count("Building") == 1 and built.has_own_python
        with Rig("docker", write_app(tmp_path, OBEDIENT), tmp_path, base) as rig:
            rig.open()
            assert rig.value("os.path.exists('/tally')")
    finally:
        api.remove_image(built.tag)


def test_a_base_images_own_python_and_packages_are_used(api, tmp_path):
    # An ordinary base with no msgspec: Python, its libraries and a package, each in the usual place.
    files = {"/usr/lib/python/only_here.py": b"N = 42"}
    for path, content in python_layer.own_python([]).files.items():
        if "/system/" in path:
            files[str(content)] = content
        if "/msgspec/" not in path:
            files[path.replace(python_layer.ROOT, "/usr").replace("bin/python", "bin/python3")] = content
    base = f"fogtrail-test-{secrets.token_hex(4)}"
    with io.BytesIO() as archive:
        image.write_archive(archive, {path.lstrip("/"): content for path, content in files.items()})
        variables = "PYTHONPATH=/usr/lib/python PYTHONHOME=/usr LD_LIBRARY_PATH=/usr/system"
        api.import_image_from_data(archive.getvalue(), base, changes=[f"ENV {variables} TEST={base}"])
    built = image.ensure_image(api, [], base)
    try:
        with Rig("docker", write_app(tmp_path, OBEDIENT), tmp_path, base) as rig:
            rig.open()
            assert rig.value("sys.executable, __import__('only_here').N") == ["/usr/bin/python3", 42]
    finally:
        api.remove_image(built.tag)
        api.remove_image(base)


def test_a_restarted_daemon_clears_a_container_that_was_never_started(api, tmp_path):
    # Its owner was in another pid namespace, so only the node's folder says whose it is.
    mark = ".".join([ownership.this_process().partition(".")[0], "1", "1", "1"])
    labels = {ownership.OWNER_LABEL: mark, ownership.FOLDER_LABEL: ownership.folder_mark(tmp_path)}
    api.create_container(image.ensure_image(api, [], None).tag, labels=labels)
    engine.remove_orphans()
    assert len(containers_of(tmp_path)) == 1
    with Rig("docker", write_app(tmp_path, OBEDIENT), tmp_path):
        assert not containers_of(tmp_path)


def test_an_owner_is_dead_if_its_pid_was_reused_or_the_machine_rebooted():
    boot, namespace, pid, started = ownership.this_process().split(".")
    assert ownership.is_alive(f"{boot}.{namespace}.{pid}.{started}") is True
    assert ownership.is_alive(f"{boot}.{namespace}.{pid}.{int(started) - 1}") is False
    assert ownership.is_alive(f"earlier.{namespace}.{pid}.{started}") is False
    assert ownership.is_alive("a later format") is None


def test_sockets_go_in_a_units_runtime_directory_however_long(api, tmp_path, monkeypatch):
    (unit := tmp_path / ("long" * 30)).mkdir()
    monkeypatch.setenv("RUNTIME_DIRECTORY", str(unit))
    umask = os.umask(0o077)
    try:
        with Rig("docker", write_app(tmp_path, OBEDIENT), tmp_path) as rig:
            rig.open()
            assert len(list(unit.rglob("*.sock"))) == 1
    finally:
        os.umask(umask)
    assert not list(unit.iterdir())


def test_an_engine_that_does_not_answer_is_explained(tmp_path, monkeypatch):
    monkeypatch.setenv("DOCKER_HOST", f"unix://{tmp_path}/absent")
    assert "does not answer" in docker_problem()
