"""This machine's Python, as files for an image.

It all goes under one folder and starts through its own dynamic loader, so it runs on an empty image and on
any other without touching that image's libraries.
"""

import importlib.util
import io
import marshal
import os
import re
import subprocess
import sys
import sysconfig
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import msgspec

from fogtrail.errors import RunError

ROOT = "/opt/fogtrail"
MSGSPEC_FOLDER = f"{ROOT}/msgspec"
_MAJOR, _MINOR = sys.version_info[:2]
_NOT_FOR_MODULES = {"test", "idlelib", "tkinter", "turtledemo", "ensurepip", "lib2to3", "venv", "pydoc_data"}
# What wheels may take for granted, and what the C library opens only when it needs it.
_ASSUMED_LIBRARIES = [
    *("libstdc++.so.6", "libgcc_s.so.1", "libgomp.so.1", "libatomic.so.1", "libz.so.1", "libm.so.6"),
    *("libpthread.so.0", "libdl.so.2", "librt.so.1", "libutil.so.1", "libresolv.so.2", "libmvec.so.1"),
]


@dataclass(frozen=True)
class ImageLayer:
    """`files` maps a path in the image to its content, or to the file here that has it."""

    files: dict[str, Path | bytes]
    entrypoint: list[str]
    environment: dict[str, str]


def interpreter() -> Path:
    """The real program, behind a virtual environment's link or copy."""
    return Path(getattr(sys, "_base_executable", sys.executable)).resolve()


def package_paths(names: Iterable[str]) -> list[Path]:
    """The folder or file of each of these top-level packages that is installed."""
    specs = [importlib.util.find_spec(name) for name in names if name and name != "__main__"]
    places = [
        place for spec in specs if spec for place in spec.submodule_search_locations or [spec.origin or ""]
    ]
    return [Path(place) for place in places if place and Path(place).exists()]


def fingerprint(packages: list[Path]) -> list[str]:
    """Changes whenever `own_python` would give other files, and is quick to take."""
    stamped = [interpreter(), Path(sysconfig.get_path("stdlib"), "os.py"), *packages]
    stamps = [f"{path} {path.stat().st_size} {path.stat().st_mtime_ns}" for path in stamped]
    libc = os.confstr("CS_GNU_LIBC_VERSION") if "CS_GNU_LIBC_VERSION" in os.confstr_names else None
    return [sys.version, msgspec.__version__, str(libc), *stamps]


def base_python() -> ImageLayer:
    """For an image with a Python of its own, which then lacks at most msgspec."""
    return ImageLayer(dict(_msgspec_files()), ["python3"], {})


def own_python(packages: list[Path]) -> ImageLayer:
    """`packages` are mounted later, but the system libraries that they link to must be in the image."""
    files = dict(_msgspec_files())
    files[f"{ROOT}/bin/python"] = interpreter()
    files[f"{ROOT}/lib/python{_MAJOR}{_MINOR}.zip"] = _standard_library()
    extensions = [
        file
        for folder in sys.path
        if folder.endswith("lib-dynload")
        for file in Path(folder).glob("*.so")
        if not file.name.startswith(("_test", "_tkinter", "xx", "_xx", "_ctypes_test"))
    ]
    files |= {f"{ROOT}/lib/python{_MAJOR}.{_MINOR}/lib-dynload/{file.name}": file for file in extensions}
    linked = [file for path in packages for file in [path, *path.rglob("*.so")] if file.suffix == ".so"]
    libraries = _libraries([interpreter(), *extensions, *linked, *Path(msgspec.__path__[0]).glob("*.so")])
    if libc := libraries.get("libc.so.6"):
        assumed = {name: libc.with_name(name) for name in _ASSUMED_LIBRARIES if libc.with_name(name).exists()}
        libraries = assumed | _libraries(list(assumed.values())) | libraries
    files |= {f"{ROOT}/system/{name}": file for name, file in libraries.items()}
    loaders = [f"{ROOT}/system/{name}" for name in libraries if name.startswith(("ld-", "ld64"))]
    loader = [loaders[0], "--library-path", f"{ROOT}/system"] if loaders else []
    return ImageLayer(
        files, [*loader, f"{ROOT}/bin/python", "-S"], {"PYTHONHOME": ROOT, "PYTHONPLATLIBDIR": "lib"}
    )


def _libraries(programs: list[Path]) -> dict[str, Path]:
    """The shared libraries that these load, by the name they ask for, less those that wheels bring along."""
    try:
        listing = subprocess.run(["ldd", *programs], capture_output=True, text=True, check=False).stdout
    except OSError as error:
        cause = f"cannot be run ({error.strerror}), so the module image cannot be built"
        raise RunError("ldd", cause, "Install it (Debian: libc-bin), or use --runtime process.") from None
    found = re.findall(r"^\s+(?:(\S+) => )?(/.+) \(0x", listing, re.MULTILINE)
    return {Path(name or file).name: Path(file) for name, file in found if "site-packages" not in file}


def _msgspec_files() -> Iterator[tuple[str, Path | bytes]]:
    for file in sorted(Path(msgspec.__path__[0]).iterdir()):
        if file.suffix in (".py", ".so"):
            yield f"{MSGSPEC_FOLDER}/msgspec/{file.name}", file
        if file.suffix == ".py":
            yield importlib.util.cache_from_source(f"{MSGSPEC_FOLDER}/msgspec/{file.name}"), _bytecode(file)


def _standard_library() -> bytes:
    """As bytecode in one archive: each file that Python looks for costs a trip through the storage driver."""
    root = Path(sysconfig.get_path("stdlib"))
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as zipped:
        for top in sorted(root.iterdir()):
            is_package = (top / "__init__.py").exists() and top.name not in _NOT_FOR_MODULES
            for file in sorted(top.rglob("*.py")) if is_package else [top]:
                name = file.relative_to(root)
                if file.suffix == ".py" and file.exists() and not {"test", "tests"} & set(name.parts):
                    zipped.writestr(zipfile.ZipInfo(f"{name}c"), _bytecode(file))
    return archive.getvalue()


def _bytecode(source: Path) -> bytes:
    """A .pyc file that Python takes on trust, without looking at its source."""
    header = importlib.util.MAGIC_NUMBER + (1).to_bytes(4, "little") + bytes(8)
    stat = source.stat()
    stamp = b"".join((n & 0xFFFFFFFF).to_bytes(4, "little") for n in (0, int(stat.st_mtime), stat.st_size))
    cache = Path(importlib.util.cache_from_source(str(source), optimization=""))
    cached = cache.read_bytes() if os.access(cache, os.R_OK) else b""
    if cached.startswith(importlib.util.MAGIC_NUMBER + stamp):
        return header + cached[len(header) :]
    with warnings.catch_warnings(action="ignore"):
        return header + marshal.dumps(compile(source.read_bytes(), source, "exec", dont_inherit=True))
