"""The wheels that a bundle carries: ours, packed from the code that is running, and its dependencies."""

import base64
import hashlib
import importlib.metadata
import importlib.util
import io
import logging
import shutil
import subprocess
import sys
import tempfile
import tomllib
import zipfile
from collections.abc import Sequence
from pathlib import Path

import fogtrail
from fogtrail.errors import RunError

log = logging.getLogger(__name__)

NAME = f"fogtrail-{fogtrail.__version__}-py3-none-any.whl"
_PACKAGES = ("broker", "device_client", "edge_node", "fogtrail", "provisioning", "trials")
# Pure Python, but published without a wheel.
_SOURCE_ONLY = ("gpsd_py3",)
# Bookworm has glibc 2.36.
_PLATFORMS = ("manylinux2014_aarch64", *(f"manylinux_2_{minor}_aarch64" for minor in range(17, 37)))


def own_wheel() -> bytes:
    """Needs neither a build tool nor a network, and gives the same bytes for the same code."""
    info = f"fogtrail-{fogtrail.__version__}.dist-info"
    files = {
        **_code(),
        f"{info}/METADATA": _metadata().encode(),
        f"{info}/WHEEL": b"Wheel-Version: 1.0\nGenerator: fogtrail\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        f"{info}/entry_points.txt": b"[console_scripts]\nfogtrail = trials.cli:main\n",
    }
    record = [f"{name},sha256={_hash(content)},{len(content)}\n" for name, content in files.items()]
    files[f"{info}/RECORD"] = "".join([*record, f"{info}/RECORD,,\n"]).encode()
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content in files.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o100644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return packed.getvalue()


def download_dependencies(wheel: Path, into: Path, earlier: Path, pythons: Sequence[str]) -> None:
    """Fetches what a node needs, for arm64, with pip and whatever index pip is set to use."""
    into.mkdir()
    for name in _SOURCE_ONLY:
        # Building it again would give other bytes, and so a release that every node must install.
        if built := next(earlier.glob(f"{name}-*.whl"), None):
            shutil.copy(built, into)
        else:
            log.info("building a wheel of %s", name)
            _pip("wheel", "--no-deps", f"--wheel-dir={into}", name)
    for python in pythons:
        log.info("fetching the arm64 wheels for Python %s", python)
        target = [f"--python-version={python}", *(f"--platform={platform}" for platform in _PLATFORMS)]
        _pip("download", "--only-binary=:all:", *target, f"--find-links={into}", f"--dest={into}", str(wheel))
    (into / wheel.name).unlink(missing_ok=True)


def lacking_in(folder: Path) -> list[str]:
    """A node's own dependencies that have no wheel there, as when an earlier version of fogtrail filled it."""
    from packaging.requirements import Requirement
    from packaging.utils import canonicalize_name

    held = {canonicalize_name(path.name.partition("-")[0]) for path in folder.glob("*.whl")}
    needs, node = map(Requirement, _requirements()[1]), {"sys_platform": "linux", "extra": ""}
    wanted = [need.name for need in needs if need.marker is None or need.marker.evaluate(node)]
    return [name for name in wanted if canonicalize_name(name) not in held]


def _pip(*arguments: str) -> None:
    command = [sys.executable, "-m", "pip", *arguments, "--quiet", "--disable-pip-version-check"]
    # Away from any project that the user happens to stand in.
    with tempfile.TemporaryDirectory() as elsewhere:
        done = subprocess.run(command, capture_output=True, text=True, cwd=elsewhere)
    if done.returncode:
        said = (done.stderr.strip().splitlines() or ["no reason given"])[-1]
        fix = "Run this where pip is installed and can reach its index, or leave out --offline."
        raise RunError("--offline", f"pip could not fetch the wheels ({said})", fix)


def _code() -> dict[str, bytes]:
    files = {}
    for package in _PACKAGES:
        spec = importlib.util.find_spec(package)
        assert spec is not None and spec.origin is not None
        root = Path(spec.origin).parent
        for path in sorted(root.rglob("*")):
            parts = path.relative_to(root.parent).parts
            if path.is_file() and not any(part == "__pycache__" or part[0] == "." for part in parts):
                files["/".join(parts)] = path.read_bytes()
    return files


def _metadata() -> str:
    python, requirements, extras = _requirements()
    lines = ["Metadata-Version: 2.1", "Name: fogtrail", f"Version: {fogtrail.__version__}"]
    lines += [f"Requires-Python: {python}", *(f"Provides-Extra: {extra}" for extra in extras)]
    return "".join(f"{line}\n" for line in (*lines, *(f"Requires-Dist: {need}" for need in requirements)))


def _requirements() -> tuple[str, list[str], list[str]]:
    """In a checkout they come from pyproject.toml, since the installed copy of them may be old."""
    checkout = Path(fogtrail.__file__).parents[1] / "pyproject.toml"
    project = tomllib.loads(checkout.read_text("utf-8")).get("project", {}) if checkout.is_file() else {}
    if project.get("name") != "fogtrail":
        installed = importlib.metadata.metadata("fogtrail")
        requirements, extras = installed.get_all("Requires-Dist", []), installed.get_all("Provides-Extra", [])
        return installed["Requires-Python"], requirements, extras
    requirements = list(project["dependencies"])
    for extra, needs in project["optional-dependencies"].items():
        for need, _, marker in (need.partition(";") for need in needs):
            requirements.append(f"{need}; {f'({marker.strip()}) and ' if marker else ''}extra == '{extra}'")
    return project["requires-python"], requirements, list(project["optional-dependencies"])


def _hash(content: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(content).digest()).rstrip(b"=").decode()
