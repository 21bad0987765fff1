import pytest

NODES = [("a", 1, 144.9600), ("b", 1, 144.9612), ("c", 1, 144.9624), ("top", 2, 144.9612)]
POLICY = """
import os, pathlib, signal
from edge_node.policies import Dapt

class Broken(Dapt):
    def place(self, *_):
        raise ValueError("no idea")

class Fatal(Dapt):
    def place(self, *_):
        os.kill(os.getpid(), signal.SIGKILL)

class FatalOnce(Dapt):
    def place(self, *args):
        print("noise on standard output")
        try:
            pathlib.Path({mark!r}).touch(exist_ok=False)
        except FileExistsError:
            return super().place(*args)
        os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.fixture
def park(tmp_path):
    """Two fast walkers among three small cells, beside policies that fail in several ways."""
    folder = tmp_path / "park"
    folder.mkdir()
    text = 'name = "park"\n'
    for name, level, lon in NODES:
        text += (
            f'[[nodes]]\nid = "{name}"\nlevel = {level}\nlat = -37.8\nlon = {lon}\nrange_m = {level * 100}\n'
        )
    text += "".join(f'[[walkers]]\nid = "w{n}"\napp = "steps"\nspeed_mps = [15, 20]\n' for n in (1, 2))
    (folder / "site.toml").write_text("area = [-37.8004, 144.96, -37.7996, 144.9624]\n" + text)
    (folder / "my.py").write_text(POLICY.format(mark=str(tmp_path / "was-killed")))
    return folder / "site.toml"
