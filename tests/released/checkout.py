"""The first release's own code, taken from the repository's history."""

import io
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path

from tests.needs import need, program

V1 = Path(__file__).parents[1] / "fixtures" / "v1"
# Its names are kept as data, so that no renaming in today's code can change them.
RELEASE = json.loads((V1 / "release/release.json").read_text())


class Checkout:
    def __init__(self, folder):
        command = [program("git"), "archive", RELEASE["commit"], *RELEASE["paths"]]
        archive = subprocess.run(command, cwd=V1.parents[2], capture_output=True)
        need(archive.returncode == 0, f"the commit {RELEASE['commit']} (`git fetch --unshallow`)")
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extraction_filter = getattr(tarfile, "data_filter", None)
            files.extractall(folder)
        self.folder = folder
        # What `subprocess` needs, for Python to import the release and not today's code.
        self.options = {"cwd": folder, "env": {**os.environ, "PYTHONPATH": str(folder)}}

    def python(self, *args):
        done = subprocess.run([sys.executable, *map(str, args)], capture_output=True, **self.options)
        assert done.returncode == 0, done.stderr.decode()
        return done.stdout

    def read(self, folder):
        """What the release finds in a folder that is laid out like the fixtures."""
        return json.loads(self.python(V1 / "release/samples.py.txt", "read", folder))
