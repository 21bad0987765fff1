"""A folder goes through its keys to another folder, and arrives the same."""

import mmap
import os
import random
import shutil
import stat
import time

import pytest

from fogtrail.services.volume import BLOCK_BYTES, Volume

NAMES = [b"a", b"b:1", "é %2F".encode(), b"\xff\n"]


def described(folder):
    found = {}
    for path in (folder, *folder.rglob("*")):
        status = path.lstat()
        content = path.readlink() if path.is_symlink() else path.read_bytes() if path.is_file() else None
        found[path.relative_to(folder)] = status.st_mode, status.st_uid, status.st_mtime_ns, content
    return found


def meddle(folder, chance):
    folders = [folder, *(path for path in sorted(folder.rglob("*")) if stat.S_ISDIR(path.lstat().st_mode))]
    path = chance.choice(folders) / os.fsdecode(chance.choice(NAMES))
    action = chance.choice(["write"] * 4 + ["truncate", "folder", "link", "remove"])
    if action in ("write", "truncate") and not path.is_symlink() and not path.is_dir():
        path.touch(chance.choice((0o600, 0o755)))
        with path.open("r+b") as file:
            file.seek(chance.randrange(4 * BLOCK_BYTES))
            size = chance.randrange(2 * BLOCK_BYTES)
            if action == "truncate":
                file.truncate()
            else:
                file.write(chance.choice((bytes(size), chance.randbytes(size))))
        return
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    path.unlink(missing_ok=True)
    if action == "folder":
        path.mkdir()
    elif action == "link":
        path.symlink_to("nowhere")


@pytest.mark.parametrize("seed", range(25))
def test_two_folders_take_turns_and_a_third_is_restored_from_the_keys_alone(tmp_path, seed):
    chance, state = random.Random(seed), {}
    folders = [tmp_path / name for name in "abc"]
    for folder in folders:
        folder.mkdir()
        (folder / f"from the image of {folder.name}").write_text("seed")
    volumes = [Volume(str(folder)) for folder in folders]
    for turn in range(6):
        here, there = turn % 2, 1 - turn % 2
        for _ in range(2):
            for _ in range(chance.randrange(8)):
                meddle(folders[here], chance)
            changes = list(volumes[here].changes())
            state |= changes
            volumes[there].load(chance.sample(changes, len(changes)))
        volumes[there].assemble()
        assert described(folders[there]) == described(folders[here])
        assert list(volumes[there].changes()) == []
    volumes[2].load(entry for entry in state.items() if entry[1] is not None)
    volumes[2].assemble()
    assert described(folders[2]) == described(folders[0])


def test_only_the_blocks_that_changed_are_sent_even_if_a_memory_map_changed_them(tmp_path):
    (tmp_path / "db").write_bytes(random.Random(0).randbytes(64 * BLOCK_BYTES))
    volume = Volume(str(tmp_path))
    with (tmp_path / "db").open("r+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
        file.close()
        mapped[0:2] = b"hi"
        # Long enough for the file to pass for settled.
        time.sleep(0.06)
        assert sum(len(value) for _, value in volume.changes()) > 63 * BLOCK_BYTES
        mapped[0:2] = b"ho"
        assert [key for key, _ in volume.changes()] == ["b:0:db"]


def test_holes_and_pipes_cost_nothing(tmp_path):
    with (tmp_path / "sparse").open("wb") as file:
        file.seek(1 << 39)
        file.write(b"end")
    os.mkfifo(tmp_path / "pipe")
    volume = Volume(str(tmp_path))
    assert sum(len(value) for _, value in volume.changes()) < 200
    assert volume.used_bytes() < 1 << 20
