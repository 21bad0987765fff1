"""`env` and `network` on a Python module."""

import os

import pytest

from fogtrail.application import load_application
from fogtrail.modules.hints import with_hints
from fogtrail.modules.reference import run_application
from tests.edge_node.runtimes.rig import Rig


def app_with(folder, keys):
    code = 'import os, socket\nFIRST = os.environ.get("MODE")\n'
    code += 'def work(task, state):\n    return eval(task.inputs["sensor"])\n'
    (folder / "told.py").write_text(code)
    flows = 'flows = [{ from = "sensor", to = "work" }, { from = "work", to = "actuator" }]'
    (folder / "a.toml").write_text(f'name = "a"\n{flows}\n[modules.work]\nrun = "told.py:work"\n{keys}\n')
    return load_application(folder / "a.toml")


@pytest.mark.parametrize("runtime", ["docker", "process"])
def test_a_module_has_its_variables_wherever_it_runs(tmp_path, runtime):
    app, order = app_with(tmp_path, 'env = { MODE = "fäst" }'), "FIRST, os.environ['MODE']"
    assert list(run_application(app, [order])) == [(0, {"work": ["fäst"] * 2})]
    assert "MODE" not in os.environ
    with Rig(runtime, app, tmp_path) as rig:
        rig.open()
        assert rig.value(order) == ["fäst"] * 2
        if runtime == "docker":
            error = rig.ask("socket.gethostbyname('weather.invalid')").outcomes[0].error
            assert "`network = true`" in with_hints(error, app.modules["work"])


@pytest.mark.soak
def test_with_a_network_it_has_a_route_and_trusts_the_nodes_authorities(tmp_path):
    with Rig("docker", app_with(tmp_path, "network = true"), tmp_path) as rig:
        rig.open()
        assert rig.value("len(list(open('/proc/net/route')))") > 1
        assert rig.value("__import__('ssl').create_default_context().cert_store_stats()['x509_ca']") > 0
        assert rig.value("socket.gethostbyname(socket.gethostname())") != "127.0.0.1"
