import shutil

import pytest

from fogtrail.files.large_files import LARGE_BYTES, copy_once
from fogtrail.site import Node, Site
from tests.fogtrail.modules.written import write_app
from trials.results.store.writer import Setup, TrialWriter

WEIGHTS = b"w" * LARGE_BYTES


@pytest.fixture(autouse=True)
def model(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    (tmp_path / "model.bin").write_bytes(WEIGHTS)
    return tmp_path / "model.bin"


def test_trials_share_a_model_and_each_keeps_the_one_that_it_ran(tmp_path, model):
    app = write_app(tmp_path, "def work(task, state): return 'model.bin'")
    site = Site(name="s", nodes=(Node("a", 1, 0, 0),), apps=("app.toml",), applications={"app.toml": app})

    def stored(name):
        TrialWriter.create(tmp_path / name, site, Setup("simulated")).finish()
        return tmp_path / name / "apps" / "chain" / "model.bin"

    first, second = stored("first"), stored("second")
    assert first.samefile(second) and not first.samefile(model)
    shutil.rmtree(tmp_path / "second")
    assert stored("third").samefile(first)
    model.write_bytes(WEIGHTS + b"retrained")
    assert stored("fourth").read_bytes().endswith(b"retrained") and first.read_bytes() == WEIGHTS


def test_a_damaged_copy_is_not_shared(tmp_path, model):
    copy_once(model, tmp_path / "a")
    (tmp_path / "a").chmod(0o644)
    (tmp_path / "a").write_bytes(bytes(LARGE_BYTES))
    copy_once(model, tmp_path / "b")
    assert (tmp_path / "b").read_bytes() == WEIGHTS


def test_it_is_copied_where_no_list_can_be_kept(tmp_path, model):
    (tmp_path / "state").touch()
    copy_once(model, tmp_path / "a")
    assert (tmp_path / "a").read_bytes() == WEIGHTS
