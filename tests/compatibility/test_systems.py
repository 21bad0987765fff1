"""`make compatibility`: the demo, a secure run and the fleet's security, on each system in turn."""

import json

import pytest

from tests.compatibility import systems
from tests.needs import program

pytestmark = [pytest.mark.soak, pytest.mark.timeout(1800)]


@pytest.fixture(scope="module", params=["debian_13", "oldest", "newest"])
def system(request):
    program("mosquitto")
    made = getattr(systems, request.param)()
    versions = made.run(".venv/bin/python", "-m", "pip", "freeze", "--exclude-editable").split()
    print(f"\n{made.run('.venv/bin/python', '--version').strip()}:", *versions)
    return made


def passes(system, *selection):
    print(system.run(".venv/bin/python", "-m", "pytest", "-q", *selection).splitlines()[-1])


def test_the_demo(system):
    # `make` would put the pinned versions in place of the oldest or the newest.
    said = system.run("make", "demo") if system.prefix else system.run(".venv/bin/fogtrail", "demo")
    print(
        *(line for line in said.splitlines() if line.startswith(("modules:", "brokers:", "records:"))),
        sep="\n",
    )
    trial = system.folder / "runs/demo-1"
    facts = json.loads((trial / "summary.json").read_text())
    assert facts["broker"] == "mosquitto"
    assert facts["tasks"]["completed"] == facts["tasks"]["sent"] > 0
    assert min(facts["handovers"], facts["migrations"]) > 0
    assert (trial / "report.html").is_file()


def test_the_demo_with_python_alone(system):
    passes(system, "tests/e2e/test_run.py", "-k", "with_python_alone")


def test_a_secure_run(system):
    passes(system, "tests/e2e/test_run.py", "-k", "runs_securely")


def test_the_fleets_security(system):
    passes(system, "tests/provisioning/fleet/test_security.py")


def test_brokers_connections_and_released_files(system):
    passes(system, "tests/broker", "tests/released/test_formats.py")
