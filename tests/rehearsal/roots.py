"""Debian root file systems for the rehearsal and the compatibility tests, built once and kept in the user's cache."""

import hashlib
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from tests.needs import program

PROJECT = Path(__file__).resolve().parents[2]
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fogtrail-rehearsal"
# What a fresh Raspberry Pi OS Lite has, as far as the installer and `deploy` can tell.
_FRESH = "systemd,systemd-sysv,dbus,openssh-server,sudo,python3,iproute2"
# Downloaded but not installed: the installer finds them in a repository on the host's own disk.
_ON_OFFER = "python3-venv mosquitto systemd-timesyncd avahi-daemon libnss-mdns influxdb docker.io"
_STOCK_REPOSITORY = f"""
set -e
apt-get install --yes --download-only --no-install-recommends {_ON_OFFER}
mkdir -p "$1/srv/packages"
mv "$1"/var/cache/apt/archives/*.deb "$1/srv/packages"
cd "$1/srv/packages" && dpkg-scanpackages . > Packages
"""
_SLIM = [f"--dpkgopt=path-exclude=/usr/share/{name}/*" for name in ("doc", "man", "locale")]


def fresh_host(suite):
    program("dpkg-scanpackages")
    hook = f'--customize-hook=export APT_CONFIG="$MMDEBSTRAP_APT_CONFIG"; {_STOCK_REPOSITORY}'
    return _build(suite, "--variant=apt", f"--include={_FRESH}", hook, *_SLIM)


def arm64_python(suite):
    """Only unpacked, so that no arm64 program has to run while it is built."""
    packages = "python3,python3-venv,libstdc++6,base-files"
    return _build(suite, "--variant=extract", "--architectures=arm64", f"--include={packages}")


def workstation(suite):
    """What `make demo` uses, apart from Docker."""
    packages = (
        "ca-certificates,python3,python3-venv,make,mosquitto,mosquitto-clients,influxdb,openssl,iproute2"
    )
    return _build(suite, "--variant=apt", f"--include={packages}", *_SLIM)


def unpacked_mosquitto(suite):
    return _build(suite, "--variant=extract", "--include=mosquitto")


def network_tools():
    """NetworkManager's and netplan's own readers. Only unpacked, so nothing of theirs ever starts."""
    return _build("trixie", "--variant=extract", "--include=python3-gi,gir1.2-nm-1.0,netplan-generator")


def emulator():
    """Debian 13's qemu, only unpacked: Debian 12's cannot be installed beside some versions of qemu-utils."""
    return _build("trixie", "--variant=extract", "--include=qemu-system-x86", *_SLIM)


def guest():
    """What Raspberry Pi OS Lite has, with a kernel, and all that a node would download at its first boot."""
    packages = (
        f"{_FRESH},udev,kmod,procps,linux-image-amd64,tiny-initramfs,cloud-init,netplan.io,network-manager,"
        "wpasupplicant,wireless-regdb,rfkill,iw,systemd-timesyncd,avahi-daemon,libnss-mdns,python3-venv,"
        "mosquitto,docker.io,docker-cli,gpsd,hostapd,dnsmasq-base,batctl,wireguard-tools,nftables,"
        "iputils-ping,iputils-arping,busybox,tcpdump,ca-certificates"
    )
    return _build("trixie", "--variant=apt", f"--include={packages}", *_SLIM)


def _build(suite, *options):
    root = CACHE / f"{suite}-{hashlib.sha256(repr(options).encode()).hexdigest()[:8]}"
    if not root.exists():
        print(f"Building {root}; later runs will reuse it.", file=sys.stderr)
        unfinished = root.with_suffix(".part")
        shutil.rmtree(unfinished, ignore_errors=True)
        CACHE.mkdir(parents=True, exist_ok=True)
        subprocess.run([program("mmdebstrap"), "--skip=check/qemu", *options, suite, unfinished], check=True)
        unfinished.rename(root)
    # Trixie's packages have only /usr, and a root that is only unpacked lacks the links into it.
    for name in ("lib", "lib64"):
        if (root / "usr" / name).exists() and not os.path.lexists(root / name):
            (root / name).symlink_to(f"usr/{name}")
    return root


def native_wheels(extra=""):
    """fogtrail's dependencies for this machine's processor, for Bookworm's Python and Trixie's."""
    project = tomllib.loads((PROJECT / "pyproject.toml").read_text())["project"]
    wanted = project["dependencies"] + project["optional-dependencies"].get(extra, [])
    folder = CACHE / f"wheels-{hashlib.sha256(repr(wanted).encode()).hexdigest()[:8]}"
    if not folder.exists():
        unfinished = folder.with_suffix(".part")
        pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
        # This builds the pure-Python ones that come only as source.
        subprocess.run([*pip, "wheel", f"--wheel-dir={unfinished}", *wanted], check=True)
        for python in ("3.11", "3.13"):
            options = ["--only-binary=:all:", f"--python-version={python}", f"--find-links={unfinished}"]
            subprocess.run([*pip, "download", *options, f"--dest={unfinished}", *wanted], check=True)
        unfinished.rename(folder)
    return folder
