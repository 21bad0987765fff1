"""What a guest starts from: Debian's root file system and kernel, a RAM disk that mounts it, and a boot partition."""

import lzma
import shutil
import subprocess
from pathlib import Path

from tests.needs import program
from tests.rehearsal import roots

_INIT = """\
#!/bin/busybox sh
export PATH=/bin
for module in /modules/*; do busybox insmod "$module"; done
busybox mkdir -p /dev /root
busybox mount -t devtmpfs dev /dev
until busybox mount -t ext4 /dev/vda /root; do busybox sleep 1; done
[ -e /root/etc/rehearsal ] || busybox cp -a /changes/. /root/
busybox mount --move /dev /root/dev
exec busybox switch_root /root "${first_program:-/sbin/init}"
"""
_AGENT = """\
[Unit]
DefaultDependencies=no
StartLimitIntervalSec=0
[Service]
ExecStart=/usr/bin/python3 -I /usr/local/lib/agent.py
Restart=always
RestartSec=1
TasksMax=infinity
"""
UNITS = "etc/systemd/system"
# A Path stands for a link to it.
MASKED = Path("/dev/null")
# The installer would have masked the first. The rest only cost time.
_UNUSED = (
    *(
        "mosquitto.service",
        "getty.target",
        "timers.target",
        "ldconfig.service",
        "systemd-hwdb-update.service",
    ),
    *(
        "systemd-journal-catalog-update.service",
        "sshd-keygen.service",
        "avahi-daemon.service",
        "avahi-daemon.socket",
    ),
)
_EVERY_GUEST = {
    "etc/rehearsal": "",
    "etc/hostname": "raspberrypi\n",
    "etc/resolv.conf": "",
    "etc/machine-id": "",
    "etc/apt/sources.list": "",
    "usr/local/lib/agent.py": Path(__file__).with_name("agent.py").read_text(),
    f"{UNITS}/agent.service": _AGENT,
    f"{UNITS}/sysinit.target.wants/agent.service": Path("../agent.service"),
    "etc/cloud/cloud.cfg.d/99-card.cfg": (
        "datasource_list: [NoCloud]\ndatasource: {NoCloud: {seedfrom: 'file:///boot/firmware/'}}\n"
    ),
    "etc/cloud/cloud.cfg.d/99-quick.cfg": "ssh_genkeytypes: [ed25519]\nresize_rootfs: false\n",
    **{f"{UNITS}/{name}": MASKED for name in _UNUSED},
}


def kernel():
    [found] = roots.guest().glob("boot/vmlinuz-*")
    return found


def root_disk(path):
    kept = roots.guest().with_suffix(".ext4")
    if not kept.exists():
        unfinished = kept.with_suffix(".ext4-part")
        _run("mkfs.ext4", "-q", "-F", "-d", roots.guest(), unfinished, "4G")
        unfinished.rename(kept)
    _run("cp", "--sparse=always", kept, path)


def ram_disk(path, changes):
    """`changes` are files by their paths, which the guest gets at its first start."""
    root, version = roots.guest(), kernel().name.removeprefix("vmlinuz-")
    wanted = ("virtio_pci", "virtio_blk", "virtio_console", "crc32c_generic", "ext4")
    needs = _run("chroot", root, "modprobe", "--set-version", version, "--show-depends", "--all", *wanted)
    modules = dict.fromkeys(line.split()[1] for line in needs.splitlines() if line.startswith("insmod"))
    files = {"init": _INIT, "bin/busybox": (root / "usr/bin/busybox").read_bytes()}
    for index, module in enumerate(modules):
        files[f"modules/{index:02}.ko"] = lzma.decompress((root / module.lstrip("/")).read_bytes())
    for name in ("libc.so.6", "libresolv.so.2", "ld-linux-x86-64.so.2"):
        folder = "lib64" if name.startswith("ld") else "lib/x86_64-linux-gnu"
        files[f"{folder}/{name}"] = (root / "usr/lib/x86_64-linux-gnu" / name).read_bytes()
    files |= {f"changes/{name}": content for name, content in (_EVERY_GUEST | changes).items()}
    folders = sorted({str(parent) for name in files for parent in Path(name).parents} - {"."})
    entries = [(name, 0o40755, b"") for name in folders]
    for name, content in files.items():
        data = content if isinstance(content, bytes) else str(content).encode()
        is_program = data.startswith((b"#!", b"\x7fELF"))
        entries.append(
            (name, 0o120777 if isinstance(content, Path) else 0o100755 if is_program else 0o100644, data)
        )
    with path.open("wb") as archive:
        for number, (name, mode, data) in enumerate([*entries, ("TRAILER!!!", 0, b"")], 1):
            fields = (number, mode, 0, 0, 1, 0, len(data), 0, 0, 0, 0, len(name) + 1, 0)
            for part in (f"070701{''.join(f'{field:08x}' for field in fields)}{name}\0".encode(), data):
                archive.write(part + bytes(-len(part) % 4))


def write_boot_partition(image, folder):
    image.unlink(missing_ok=True)
    _run("mkfs.vfat", "-C", "-F", "32", "-n", "bootfs", image, 256 * 1024)
    _run("mcopy", "-s", "-i", image, *folder.iterdir(), "::")


def read_boot_partition(image, folder):
    shutil.rmtree(folder)
    folder.mkdir()
    _run("mcopy", "-s", "-i", image, "::*", folder)


def folder_disk(image, folder):
    _run("mkfs.ext4", "-q", "-F", "-d", folder, image, "1G")


def _run(name, *words):
    done = subprocess.run([program(name), *map(str, words)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout
