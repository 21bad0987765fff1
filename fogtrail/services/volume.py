"""A folder as keyed state: a key for each file's attributes, and one for each block that is not all zeros.

Nothing here may be called while a process could write to the folder, except `used_bytes`.
"""

# Names are bytes, since a server's need not be text in any encoding, and pathlib takes none.
# ruff: noqa: PTH101, PTH102, PTH104, PTH115, PTH116, PTH118, PTH123, PTH208, PTH211

import contextlib
import errno
import fcntl
import os
import shutil
import stat
import time
from collections.abc import Iterable, Iterator
from urllib.parse import quote_from_bytes, unquote_to_bytes

import msgspec

from fogtrail.modules.protocol import Entry

# Four of SQLite's pages. Smaller blocks would save few bytes, and cost the daemon a key each.
BLOCK_BYTES = 16 << 10
_FILE, _BLOCK = "f:", "b:"
# It exists only while no server runs, and is inside the folder so that files move by renaming.
_STAGING = b".fogtrail-staging"
# A file's times move in ticks, so one that changed this lately could change again and look the same.
_SETTLED_NS = 50_000_000


class Attributes(msgspec.Struct, array_like=True, frozen=True):
    mode: int
    uid: int
    gid: int
    size: int
    mtime_ns: int
    # Where a symbolic link points.
    target: bytes


class Volume:
    """A folder, and what the daemon has been told of it.

    Keys load in any order, over any number of transfers. So while they do, files lie in one flat staging folder,
    and `assemble` puts them in their places.
    """

    def __init__(self, folder: str) -> None:
        self._root = os.fsencode(folder)
        self._staging = os.path.join(self._root, _STAGING)
        # By name: a path below the folder, percent-encoded. The folder itself is "".
        self._attributes: dict[str, Attributes] = {}
        self._hashes: dict[str, dict[int, int]] = {}
        # Files that need not be read again while they still look like this.
        self._settled: dict[str, tuple[int, int]] = {}
        # While loading: each file's number in the staging folder.
        self._staged: dict[str, int] | None = None

    @property
    def is_new(self) -> bool:
        """Whether it holds only what the image put there."""
        return not self._attributes and self._staged is None

    def used_bytes(self) -> int:
        return sum(min(status.st_size, 512 * status.st_blocks) for _, status in _walk(self._root))

    def changes(self) -> Iterator[Entry]:
        """What differs from the last copy, or from what was loaded. All of it must be taken."""
        before, self._attributes = self._attributes, {}
        for path, status in _walk(self._root):
            name, is_file = quote_from_bytes(path[len(self._root) + 1 :]), stat.S_ISREG(status.st_mode)
            target = os.readlink(path) if stat.S_ISLNK(status.st_mode) else b""
            self._attributes[name] = attributes = Attributes(
                status.st_mode,
                status.st_uid,
                status.st_gid,
                status.st_size * is_file,
                status.st_mtime_ns,
                target,
            )
            if before.pop(name, None) != attributes:
                yield _FILE + name, msgspec.msgpack.encode(attributes)
            if not is_file:
                yield from self._forget_blocks(name)
            elif self._settled.get(name) != (status.st_ino, status.st_ctime_ns):
                yield from self._changed_blocks(name, path, status)
        for name in before:
            yield _FILE + name, None
            yield from self._forget_blocks(name)

    def load(self, entries: Iterable[Entry]) -> None:
        for key, value in entries:
            if self._staged is None:
                self._take_apart()
            if key.startswith(_BLOCK):
                index, _, name = key.removeprefix(_BLOCK).partition(":")
                self._load_block(name, int(index), value)
            elif value is not None:
                self._attributes[key.removeprefix(_FILE)] = msgspec.msgpack.decode(value, type=Attributes)
            else:
                self._attributes.pop(key.removeprefix(_FILE), None)

    def assemble(self) -> None:
        """Makes the folder what has been loaded."""
        if self._staged is None:
            return
        names = sorted(self._attributes)
        for name in filter(None, names):
            attributes, path = self._attributes[name], self._path(name)
            if stat.S_ISDIR(attributes.mode):
                os.mkdir(path)
            elif stat.S_ISLNK(attributes.mode):
                os.symlink(attributes.target, path)
            else:
                with self._open_staged(name) as descriptor:
                    os.ftruncate(descriptor, attributes.size)
                os.rename(self._staged_path(name), path)
        shutil.rmtree(self._staging)
        self._staged = None
        for name in names:
            attributes, path = self._attributes[name], self._path(name)
            os.chown(path, attributes.uid, attributes.gid, follow_symlinks=False)
            if not stat.S_ISLNK(attributes.mode):
                os.chmod(path, stat.S_IMODE(attributes.mode))
            os.utime(path, ns=(attributes.mtime_ns, attributes.mtime_ns), follow_symlinks=False)

    def open_to_all(self) -> None:
        """Docker gives root a folder that the image lacks, and then the image's own user could not write to it."""
        if not os.listdir(self._root) and os.stat(self._root).st_uid == 0:
            os.chmod(self._root, 0o777)

    def _empty(self) -> None:
        for entry in list(os.scandir(self._root)):
            if entry.name != _STAGING:
                (shutil.rmtree if entry.is_dir(follow_symlinks=False) else os.unlink)(entry.path)

    def _changed_blocks(self, name: str, path: bytes, status: os.stat_result) -> Iterator[Entry]:
        before, hashes = self._hashes.get(name, {}), {}
        with open(path, "rb", buffering=0) as file:
            self._settled.pop(name, None)
            if time.time_ns() - status.st_ctime_ns > _SETTLED_NS and not _has_writer(file.fileno()):
                self._settled[name] = status.st_ino, status.st_ctime_ns
            for index in _blocks_with_data(file.fileno(), status.st_size):
                block = os.pread(file.fileno(), BLOCK_BYTES, index * BLOCK_BYTES).rstrip(b"\0")
                if block:
                    # SipHash, with this process's random key: 64 bits, and faster on a Pi than any in hashlib.
                    hashes[index] = digest = hash(block)
                    if before.get(index) != digest:
                        yield f"{_BLOCK}{index}:{name}", block
        self._hashes[name] = hashes
        yield from ((f"{_BLOCK}{index}:{name}", None) for index in before.keys() - hashes.keys())

    def _forget_blocks(self, name: str) -> Iterator[Entry]:
        self._settled.pop(name, None)
        return ((f"{_BLOCK}{index}:{name}", None) for index in self._hashes.pop(name, ()))

    def _take_apart(self) -> None:
        self._staged, self._settled = {}, {}
        os.mkdir(self._staging)
        for name in self._hashes:
            if name in self._attributes and stat.S_ISREG(self._attributes[name].mode):
                path = self._path(name)
                # Each name of a hard link is a file of its own from here on.
                (os.rename if os.stat(path).st_nlink == 1 else shutil.copyfile)(path, self._staged_path(name))
        self._empty()

    def _load_block(self, name: str, index: int, block: bytes | None) -> None:
        hashes = self._hashes.setdefault(name, {})
        if block is not None:
            hashes[index] = hash(block)
        elif hashes.pop(index, None) is None:
            return
        with self._open_staged(name) as descriptor:
            if (
                os.pwrite(descriptor, (block or b"").ljust(BLOCK_BYTES, b"\0"), index * BLOCK_BYTES)
                < BLOCK_BYTES
            ):
                raise OSError("No space left on device")

    def _path(self, name: str) -> bytes:
        return os.path.join(self._root, unquote_to_bytes(name))

    def _staged_path(self, name: str) -> bytes:
        assert self._staged is not None
        return os.path.join(self._staging, b"%d" % self._staged.setdefault(name, len(self._staged)))

    @contextlib.contextmanager
    def _open_staged(self, name: str) -> Iterator[int]:
        descriptor = os.open(self._staged_path(name), os.O_WRONLY | os.O_CREAT, 0o600)
        try:
            yield descriptor
        finally:
            os.close(descriptor)


def _walk(root: bytes) -> Iterator[tuple[bytes, os.stat_result]]:
    """Folders, files and symbolic links. Sockets, pipes and devices hold no data."""
    paths = [root]
    while paths:
        path = paths.pop()
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            status = os.lstat(path)
            if stat.S_ISDIR(status.st_mode):
                paths += [os.path.join(path, name) for name in os.listdir(path)]
            if stat.S_IFMT(status.st_mode) in (stat.S_IFDIR, stat.S_IFREG, stat.S_IFLNK):
                yield path, status


def _blocks_with_data(descriptor: int, size: int) -> Iterator[int]:
    """Holes are passed over: some databases make a file of a terabyte, and fill it as they go."""
    index = 0
    while index * BLOCK_BYTES < size:
        try:
            start = os.lseek(descriptor, index * BLOCK_BYTES, os.SEEK_DATA)
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
            return
        index = -(-os.lseek(descriptor, start, os.SEEK_HOLE) // BLOCK_BYTES)
        yield from range(start // BLOCK_BYTES, index)


def _has_writer(descriptor: int) -> bool:
    """A write through a memory map need not change the file's times. Linux gives no lease on such a file."""
    try:
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except OSError:
        return True
    fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    return False
