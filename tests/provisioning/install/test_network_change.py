"""The installer's trial of a new network, in a mount namespace where systemd's commands and `sleep` are stand-ins."""

import os
import subprocess

import pytest

from tests.needs import need, program
from tests.provisioning.install.test_contents import FILES

_SYSTEMCTL = """\
#!/bin/sh
case $* in
'restart fogtrail-network.service')
    rm -rf /run/fogtrail-network/files && cp -R /opt/fogtrail/current/bundle/network /run/fogtrail-network/files ;;
show*) echo 0 ;;
esac
"""
_MACHINE = """\
for folder in /opt /run /usr/local /etc/systemd/system; do mount -t tmpfs tmpfs $folder; done
mount --bind systemctl /usr/bin/systemctl; mount --bind sleep /usr/bin/sleep
for name in journalctl sync; do mount --bind /usr/bin/true /usr/bin/$name; done
mkdir -p /run/systemd/system /run/fogtrail-network
step() { sh /opt/fogtrail/staged/bundle/install/install.sh "$@" || echo "status $?"; }
stage() {
    release=/opt/fogtrail/releases/$1
    mkdir -p $release/bundle/network $release/venv/bin; cp -R install $release/bundle
    echo $1 >$release/bundle/network/settings.json; echo process >$release/runtime; touch $release/.complete
    ln -s /usr/bin/$2 $release/venv/bin/python; ln -sfn $release /opt/fogtrail/staged
}
stage old true; step switch >/dev/null
"""


@pytest.mark.parametrize(
    ("story", "said", "network"),
    [
        ("stage new true; change; step try; step confirm", "back old, status 3", "old"),
        ("stage new false; change; step try; step confirm", "back old, status 3", "old"),
        (
            "stage new true; change 9999; step confirm; step try >/dev/null & reach; wait",
            "running new",
            "new",
        ),
        # The power is cut once the new network has come up, and the unit runs again at the next start.
        ("stage new true; change; step switch; step try; step confirm", "back old, status 3", "old"),
    ],
    ids=["never reached", "its radio fails", "reached", "a power cut"],
)
def test_a_new_network_stays_only_if_it_is_reached(tmp_path, story, said, network):
    need(os.geteuid() == 0, "root, to make a mount namespace")
    for name, content in FILES.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content)
    for name, text in (("systemctl", _SYSTEMCTL), ("sleep", "#!/bin/sh\n")):
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    script = f"""{_MACHINE}
        change() {{ step switch --confirm-within ${{1-3}}; touch /opt/fogtrail/network-change.log; }}
        reach() {{ until step confirm | grep -v pending; do :; done; }}
        {story}
        cat /run/fogtrail-network/files/settings.json; [ ! -e /opt/fogtrail/unconfirmed ]"""
    command = [program("unshare"), "--mount", "--net", "sh", "-ec", script]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    told = ", ".join(done.stdout.splitlines())
    assert told.startswith("pending new") and told.endswith(f"{said}, {network}"), told + done.stderr
