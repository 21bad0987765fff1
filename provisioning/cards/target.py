"""Where an image is written: a card, or a file."""

import contextlib
import errno
import os
import stat
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from fogtrail.errors import InputError
from provisioning.cards.disks import Disk, erasable_disk, refuse_attached_file

# Linux's request to read a disk's partition table again.
_BLKRRPART = 0x125F


class ImageTarget:
    def __init__(self, path: Path, image: Path) -> None:
        self.path = path
        self.disk = self._examine()
        if path.exists() and image.exists() and path.samefile(image):
            raise InputError(path, "is the image itself", "Give --to a card, or a new file.")

    @property
    def loss(self) -> str | None:
        """What writing would erase."""
        if self.disk:
            return f"everything on {self.path} ({self.disk})"
        return f"the file {self.path}" if self.path.exists() and self.path.stat().st_size else None

    def require_room(self, size_bytes: int) -> None:
        if self.disk and self.disk.size_bytes < size_bytes:
            cause = f"holds {self.disk.size_bytes / 1e9:.2f} GB, and the image {size_bytes / 1e9:.2f} GB"
            raise InputError(self.path, cause, "Use a larger card.")

    @contextlib.contextmanager
    def opened(self) -> Iterator[BinaryIO]:
        """A file takes its name only if all goes well."""
        if self._examine() != self.disk:
            raise InputError(self.path, "has changed meanwhile", "Check the card, and run this again.")
        real = self.path.resolve()
        draft = real if self.disk else real.with_name(f"{real.name}.{os.getpid()}.part")
        # On a block device, O_EXCL fails if anything has mounted it, in any namespace, and keeps mounts away.
        flags = os.O_RDWR | os.O_EXCL | getattr(os, "O_BINARY", 0) | (0 if self.disk else os.O_CREAT)
        try:
            descriptor = os.open(draft, flags, 0o600)
        except OSError as error:
            fixes = {errno.EBUSY: "Unmount it.", errno.EACCES: "Run this with sudo."}
            fix = fixes.get(error.errno or 0, "Check the path.")
            raise InputError(self.path, f"cannot be written ({error.strerror})", fix) from None
        try:
            with os.fdopen(descriptor, "r+b") as file:
                yield file
                if self.disk and sys.platform == "linux":
                    import fcntl

                    with contextlib.suppress(OSError):
                        fcntl.ioctl(descriptor, _BLKRRPART)
            if not self.disk:
                draft.replace(real)
        finally:
            if not self.disk:
                draft.unlink(missing_ok=True)

    def _examine(self) -> Disk | None:
        try:
            status = self.path.stat()
        except FileNotFoundError:
            if self.path.resolve().is_relative_to("/dev") and not self.path.resolve().is_relative_to(
                "/dev/shm"
            ):
                raise InputError(
                    self.path, "there is no such device", "Find the card with `lsblk`."
                ) from None
            return None
        except OSError as error:
            raise InputError(self.path, f"cannot be examined ({error.strerror})", "Check the path.") from None
        if stat.S_ISBLK(status.st_mode):
            return erasable_disk(self.path, f"{os.major(status.st_rdev)}:{os.minor(status.st_rdev)}")
        if not stat.S_ISREG(status.st_mode):
            fix = "Give a card, such as /dev/sdb, or a file. For a mounted boot partition, use --boot-dir."
            raise InputError(self.path, "is neither a disk nor a file", fix)
        refuse_attached_file(self.path)
        return None
