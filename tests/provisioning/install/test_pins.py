"""Packages that a node cannot have: what `provision` says, and what the installer makes of a real pip's refusal."""

import functools
import http.server
import importlib.metadata
import os
import subprocess
import sys
import threading

import pytest

from broker.server.process import free_port
from provisioning.bundles import wheel
from tests.provisioning.install.fleets import provisioned
from tests.provisioning.install.test_contents import FILES
from tests.rehearsal.park import write_site
from trials.cli import main


@pytest.fixture
def provision(tmp_path, monkeypatch, capsys, caplog):
    """Provisions a site whose module imports `lively`, which is installed here as described."""
    site, info = write_site(tmp_path), tmp_path / "installed/lively-2.5.dist-info"
    (tmp_path / "chain.py").write_text("import lively\n" + (tmp_path / "chain.py").read_text())
    info.mkdir(parents=True)
    (info.parent / "lively.py").touch()
    (info / "WHEEL").write_text("Tag: cp312-cp312-manylinux2014_x86_64\n")
    monkeypatch.syspath_prepend(info.parent)
    # It would read the list of files of everything that is installed.
    monkeypatch.setattr(importlib.metadata, "packages_distributions", lambda: {"lively": ["lively"]})

    def run(metadata, *options, version="2.5"):
        (info / "METADATA").write_text(f"Name: lively\nVersion: {version}\n{metadata}\n")
        caplog.clear()
        with caplog.at_level("INFO"):
            status = main(["provision", str(site), "--out", str(tmp_path / "fleet"), *options])
        return status, capsys.readouterr().err + caplog.text

    return run


@pytest.mark.parametrize(
    ("requires", "refusing", "allowed"),
    [(">=3.12", "3.11 (Bookworm)", "3.13"), (">=3.11.4", "3.11", "3.13"), (">=3.8,<3.13", "3.13", "3.12")],
)
def test_a_pin_is_refused_until_the_nodes_python_is_named(provision, tmp_path, requires, refusing, allowed):
    metadata = f"Requires-Python: {requires}"
    status, said = provision(metadata)
    assert (status, (tmp_path / "fleet").exists()) == (2, False)
    assert all(words in said for words in ("lively==2.5", f"may have {refusing}", f"--python {allowed}"))
    assert provision(metadata, "--python", allowed)[0] == 0
    status, said = provision(metadata)
    assert (status, "lively" in said) == (0, False)
    assert provision(metadata, "--python", refusing[:4])[0] == 2


def test_a_fleet_that_has_the_pin_already_is_only_warned(provision):
    assert provision("")[0] == 0
    status, said = provision("Requires-Python: >=3.12")
    assert (status, "needs Python >=3.12" in said) == (0, True)


def test_what_only_the_index_can_know_gets_a_note(provision, tmp_path):
    listed = "\n".join(f"Classifier: Programming Language :: Python :: 3.{minor}" for minor in (11, 12))
    status, said = provision(listed, version="2.5+cpu")
    assert (status, "does not list Python 3.13" in said, "your build, 2.5+cpu" in said) == (0, True, True)
    assert (tmp_path / "fleet/nodes/gate/install/requirements.txt").read_text().endswith("\nlively==2.5\n")


@pytest.mark.parametrize("python", ["3.10", "3", "trixie", "3.13.5"])
def test_a_python_that_is_none_of_ours(provision, python):
    assert provision("", "--python", python)[0] == 2


def test_kept_wheels_that_lack_a_new_dependency(tmp_path, caplog):
    wheels = provisioned(tmp_path) / "wheels"
    wheels.mkdir()
    for name in wheel.lacking_in(wheels):
        (wheels / f"{name.replace('-', '_')}-1-py3-none-any.whl").touch()
    next(wheels.glob("paho_mqtt-*")).unlink()
    with caplog.at_level("INFO"):
        provisioned(tmp_path)
    assert "lack paho-mqtt. " in caplog.text


@pytest.fixture
def index(tmp_path):
    (tmp_path / "lively").mkdir()
    (tmp_path / "lively/index.html").write_text(
        '<!DOCTYPE html><a href="lively-2.4-py3-none-any.whl">2.4</a>'
        '<a href="lively-2.5-py3-none-any.whl" data-requires-python="&gt;=3.99">2.5</a>'
    )
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server.server_port
        server.shutdown()


@pytest.mark.parametrize(
    ("pin", "is_online", "status", "words"),
    [
        ("lively==2.5", True, 4, "The network is not at fault"),
        ("unpublished==1", True, 1, "does not offer the package"),
        ("lively==2.5", False, 1, "Give this machine the Internet"),
    ],
)
def test_the_installer_blames_the_network_only_when_it_is_at_fault(index, pin, is_online, status, words):
    functions = FILES["install/install.sh"].decode().removesuffix('main "$@"\n')
    url = f"http://127.0.0.1:{index if is_online else free_port()}"
    pip = [sys.executable, "-m", "pip", "--isolated", "install", "--quiet", "--dry-run", "--retries=1"]
    pip += ["--disable-pip-version-check", "--no-cache-dir", f"--index-url={url}", pin]
    script = f'{functions}said=$("$@" 2>&1) || explain_pip "$said"'
    environment = os.environ | {"PIP_CONFIG_FILE": os.devnull}
    done = subprocess.run(["sh", "-c", script, "sh", *pip], capture_output=True, text=True, env=environment)
    assert (done.returncode, words in done.stderr, "Internet" in done.stderr) == (status, True, not is_online)
