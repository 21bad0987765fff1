"""The keys of a service in an application file, and the hint about `network`."""

import pytest

from fogtrail.application import Module, load_application
from fogtrail.errors import InputError
from fogtrail.modules.hints import with_hints

HTTP = 'image = "lab:5000/my/service:1.2"\nhttp = { port = 80 }\n'


def load(folder, keys):
    flows = 'flows = [{ from = "sensor", to = "m" }, { from = "m", to = "actuator" }]'
    (folder / "a.toml").write_text(f'name = "a"\n{flows}\n[modules.m]\n{keys}\n')
    return load_application(folder / "a.toml").modules["m"]


def test_a_service_is_never_taken_for_deterministic(tmp_path):
    assert not load(tmp_path, HTTP + "deterministic = true").deterministic


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('image = "My Service"', "not the name of an image"),
        ('image = "s"\nhttp = { port = 80, path = "http://localhost/count" }', 'Write path = "/count"'),
        ('image = "s"\nhttp = { port = 80, ready = "up" }', 'Write ready = "/up"'),
        ('image = "s"\nhttp = { port = 80, headers = { A = "b\\r\\nC: d" } }', "cannot be a header"),
        ('image = "s"\nhttp = { port = 80, headers = { fogtrail-seq = "1" } }', "sets the header"),
        (HTTP + 'volume = "/srv/data:/data"', "names a folder of the node"),
        (HTTP + 'volume = "/data/.."', "cannot be a volume"),
        (HTTP + 'volume = "data"', "not an absolute path"),
        (HTTP + 'volume_saved = "on-stop"', "but no `volume`"),
        (HTTP + "command = []", "it is empty"),
        (HTTP + 'env = { "A=B" = "c" }', "cannot be a variable"),
        (HTTP + "params = { a = 1 }", "sent no params"),
    ],
)
def test_a_slip_is_refused_with_its_fix(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, keys)


def test_only_a_module_that_failed_for_want_of_a_network_is_told_of_the_key():
    error = "urllib.error.URLError: <urlopen error [Errno -3] Temporary failure in name resolution>"
    assert with_hints(error, Module()).endswith("set `network = true` on the module.")
    assert with_hints(error, Module(network=True)) == error
    assert with_hints("KeyError: 'network'", Module()) == "KeyError: 'network'"
