from provisioning.doctor.local_broker import check_local_broker
from tests.broker.server.test_private_broker import REFUSAL, install_broken_mosquitto
from tests.needs import program


def test_a_mosquitto_that_works():
    program("mosquitto")
    assert check_local_broker().state == "ok"


def test_one_that_is_installed_but_cannot_start(tmp_path, monkeypatch):
    install_broken_mosquitto(tmp_path, monkeypatch)
    found = check_local_broker()
    assert (found.state, REFUSAL in found.text, "amqtt stands in" in found.text) == ("warn", True, True)
    (tmp_path / "amqtt.py").write_text("raise ImportError('amqtt is damaged')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    found = check_local_broker()
    assert (found.state, REFUSAL in found.text, "amqtt is damaged" in found.text) == ("fail", True, True)
