"""The phone client's files, by the path at which each is served."""

import hashlib
import json
from pathlib import Path
from typing import NamedTuple

import device_client

PAGE = "/phone"
FOLDER = Path(device_client.__file__).parent / "web"
# Not left to `mimetypes`, which on Windows can call JavaScript plain text; a browser then refuses the module.
_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}


class File(NamedTuple):
    content: bytes
    content_type: str


def page_files() -> dict[str, File]:
    """With `release.js`, from which the service worker learns what to keep, and that something has changed."""
    files = {
        f"{PAGE}/{path.relative_to(FOLDER).as_posix()}": File(path.read_bytes(), _TYPES[path.suffix])
        for path in sorted(FOLDER.rglob("*"))
        if path.suffix in _TYPES
    }
    files[PAGE] = files.pop(f"{PAGE}/index.html")
    release = {
        "digest": hashlib.sha256(repr(files).encode()).hexdigest()[:16],
        "paths": [path for path in files if path != f"{PAGE}/worker.js"],
    }
    script = f"const RELEASE = {json.dumps(release)};\n"
    return {**files, f"{PAGE}/release.js": File(script.encode(), _TYPES[".js"])}
