"""An offline bundle on an arm64 Python, under qemu: its wheels install, and its daemon starts."""

import contextlib
import subprocess

import pytest

from provisioning.fleet import operations
from provisioning.fleet.folder import Fleet
from tests.needs import program, until
from tests.provisioning.install.fleets import free_ports, provisioned
from tests.rehearsal import roots

pytestmark = [pytest.mark.soak, pytest.mark.timeout(1800)]

_NATIVE_CODE = (
    "import msgspec._core as m, psutil._psutil_linux as p, platform; print(platform.machine(), m.__file__)"
)


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    return Fleet.open(
        provisioned(tmp_path_factory.mktemp("arm64"), "--offline", gate=f"127.0.0.1:{free_ports()}")
    )


@contextlib.contextmanager
def running(command, **options):
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


@pytest.mark.parametrize("suite", ["bookworm", "trixie"])
def test_the_wheels_install_and_the_daemon_starts(fleet, suite, tmp_path):
    root, bundle, venv = roots.arm64_python(suite), fleet.bundle("gate"), tmp_path / "venv"
    # Each program is started through qemu by name, so that the kernel need not be told of arm64.
    # A Pi 4's processor. The default one signs pointers, which qemu does very slowly.
    qemu = [program("qemu-aarch64-static"), "-cpu", "cortex-a72", "-L", root]
    clean = {
        "PATH": "/usr/bin:/bin",
        "LD_LIBRARY_PATH": f"{root}/usr/lib/aarch64-linux-gnu:{root}/lib/aarch64-linux-gnu",
    }
    options = {"env": clean, "cwd": tmp_path}
    subprocess.run(
        [*qemu, root / "usr/bin/python3", "-m", "venv", "--without-pip", venv], check=True, **options
    )
    python = [*qemu, venv / "bin/python"]
    [pip], [wheel] = root.glob("usr/share/python-wheels/pip-*.whl"), bundle.glob("wheels/fogtrail-*.whl")
    install = [
        "install",
        "--isolated",
        "--no-cache-dir",
        "--no-compile",
        "--no-index",
        "--find-links",
        bundle / "wheels",
        wheel,
    ]
    subprocess.run([*python, pip / "pip", *install], check=True, **options)
    machine, library = subprocess.check_output([*python, "-c", _NATIVE_CODE], text=True, **options).split()
    assert machine == "aarch64" and library.startswith(str(venv)) and "aarch64" in library

    state = tmp_path / "state"
    node = [*python, venv / "bin/fogtrail", "node", bundle, "--state", state, "--runtime", "process"]
    subprocess.run([*node, "--prepare-broker"], check=True, **options)
    with running([program("mosquitto"), "-c", state / "mosquitto/mosquitto.conf"]):
        # It waits 5 s for its broker, which under qemu on a busy machine can be too little. systemd retries too.
        assert any(comes_up(fleet, node, options) for _ in range(5))


def comes_up(fleet, command, options):
    with running(command, **options) as daemon:
        until(lambda: daemon.poll() is not None or operations.wait_until_up(fleet, "gate", 5), 300)
        if daemon.poll() is not None:
            return False
        daemon.terminate()
        return daemon.wait(120) == 0
