import os
import socket
import sys

import psutil
import pytest

from broker.server.private_broker import PrivateBroker, mosquitto_problem
from broker.server.process import ServerProcess, ServerStartError, free_port
from tests.needs import fogtrail, program

REFUSAL = "Error: Unable to open config file."


def install_broken_mosquitto(folder, monkeypatch, script=f"#!/bin/sh\necho '{REFUSAL}' >&2; exit 3"):
    (folder / "mosquitto").write_text(script)
    (folder / "mosquitto").chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")


@pytest.mark.parametrize(
    ("script", "words"),
    [
        (f"#!/bin/sh\necho '{REFUSAL}' >&2; exit 3", f'exited with 3, and said "{REFUSAL}"'),
        ("#!/bin/sh\nkill -KILL $$", "signal 9 ended it, and said nothing"),
        ("for another processor", "cannot be run: Exec format error"),
    ],
)
def test_a_mosquitto_that_cannot_start_is_quoted(tmp_path, monkeypatch, script, words):
    install_broken_mosquitto(tmp_path, monkeypatch, script)
    assert words in mosquitto_problem()


def test_amqtt_stands_in_for_it_but_never_in_a_secure_run(tmp_path, monkeypatch):
    install_broken_mosquitto(tmp_path, monkeypatch)
    with PrivateBroker(tmp_path / "log") as broker:
        assert "python" in psutil.Process(broker.process.pid).exe()
    with pytest.raises(ServerStartError, match=REFUSAL):
        PrivateBroker(tmp_path / "log", configure=lambda: tmp_path / "secure.conf").start()
    assert REFUSAL in fogtrail("demo", "--secure", "--runtime=process", cwd=tmp_path, status=2).stderr


def test_a_mosquitto_that_fails_after_it_has_opened_a_port_has_not_started(tmp_path):
    program("mosquitto")
    port, settings, log = free_port(), tmp_path / "mosquitto.conf", tmp_path / "log"
    log.write_text("Error: of an earlier broker, which was running\n")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        settings.write_text(f"listener {port} 127.0.0.1\nlistener {taken.getsockname()[1]} 127.0.0.1\n")
        with pytest.raises(ServerStartError, match="Address already in use") as raised:
            PrivateBroker(log, port, lambda: settings).start()
    assert "earlier" not in str(raised.value)


def test_a_server_that_never_listens_is_ended(tmp_path):
    command = [sys.executable, "-c", "import time; time.sleep(600)"]
    before = psutil.Process().children()
    with pytest.raises(ServerStartError, match="not listening after"):
        ServerProcess(command, free_port(), tmp_path / "log", os.environ, patience_s=0.2)
    assert set(psutil.Process().children()) <= set(before)
