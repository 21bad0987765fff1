"""The product as it is installed, away from the checkout."""

import json
import re
import subprocess
import sys
import venv
import zipfile
from pathlib import Path

import pytest

from broker.server.private_broker import PrivateBroker
from tests.e2e.runs import json_lines
from tests.needs import program

CHECKOUT = Path(__file__).resolve().parents[2]
PACKAGES = ["trials", "provisioning", "edge_node", "device_client", "broker", "fogtrail"]


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def install(folder, *requirement):
    venv.create(folder / "venv")
    python = folder / "venv/bin/python"
    call(
        sys.executable,
        "-m",
        "pip",
        "--python",
        python,
        "install",
        "-c",
        CHECKOUT / "constraints.txt",
        *requirement,
    )
    return folder / "venv/bin/fogtrail"


def assert_the_demo_runs(command, folder, *options):
    call(command, "demo", "--seconds", 5, "--out", "trial", *options, cwd=folder)
    tasks = json.loads((folder / "trial/summary.json").read_text())["tasks"]
    assert tasks["sent"] == tasks["completed"] > 800
    assert "image/svg+xml" in (folder / "trial/report.html").read_text()


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    call(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder, cwd=CHECKOUT)
    return next(folder.glob("*.whl"))


def test_the_wheel_holds_every_file_of_the_packages(wheel):
    tracked = call(program("git"), "ls-files", *PACKAGES, cwd=CHECKOUT).split()
    assert len(tracked) > 100
    assert set(tracked) - set(zipfile.ZipFile(wheel).namelist()) == set()


@pytest.mark.soak
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_fresh_install_runs_the_demo(wheel, source, tmp_path):
    # Older versions of pip refuse a git URL with no host.
    url = wheel.as_uri() if source == "wheel" else f"git+file://localhost{CHECKOUT}"
    assert_the_demo_runs(install(tmp_path, f"fogtrail[all] @ {url}"), tmp_path, "--runtime", "docker")


@pytest.mark.soak
def test_the_install_with_no_extra_runs_a_node_and_a_device(wheel, tmp_path):
    command = install(tmp_path, wheel)
    site = tmp_path / "site.toml"
    site.write_text(
        'name = "bare"\nnodes = [{id = "a", level = 1, lat = 1, lon = 1}]\nwalkers = [{id = "w", lat = 1, lon = 1}]'
    )
    with PrivateBroker(tmp_path / "broker.log") as broker:
        common = [site, "--broker", broker.url]
        node = subprocess.Popen(
            [command, "node", *common, "--id=a", "--drain-s=0", "--state=node"], cwd=tmp_path
        )
        try:
            results = call(
                command, "device", *common, "--seconds=2", "--state=device", "--patience-s=90", cwd=tmp_path
            )
        finally:
            node.terminate()
            assert node.wait() == 0
    assert json_lines(results) == json_lines(call(command, "app", "run", "ecg", "--tasks=200", cwd=tmp_path))
    refusal = subprocess.run([command, "demo"], capture_output=True, text=True, cwd=tmp_path, check=False)
    assert (refusal.returncode, "fogtrail[all]" in refusal.stderr) == (2, True)


@pytest.mark.parametrize("command", ["node", "device"])
def test_a_node_and_a_device_import_nothing_of_the_operators(command):
    script = f"import sys, trials.cli, trials.commands.{command}; print(*sys.modules)"
    imported = set(call(sys.executable, "-c", script).split())
    assert not imported & {
        "numpy",
        "matplotlib",
        "aiohttp",
        "influxdb_client",
        "cryptography",
        "pyarrow",
        "yaml",
    }


def test_every_link_in_the_docs_leads_somewhere():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    broken = []
    for page in [CHECKOUT / "README.md", *CHECKOUT.glob("docs/*.md")]:
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []
