import errno
import tempfile

import pytest

from fogtrail.errors import RunError
from trials.live.local.workspace import spools_kept_on_failure, workspace


def test_spools_outlive_a_run_whose_trial_cannot_be_written(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))

    def run():
        with workspace() as private, spools_kept_on_failure(private, tmp_path / "trial"):
            (private / "state/w/spool").mkdir(parents=True)
            (private / "state/w/spool/1.spool").write_bytes(b"records")
            raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(RunError, match="fogtrail trial import") as failure:
        run()
    (kept,) = tmp_path.iterdir()
    assert (kept / "w/1.spool").read_bytes() == b"records" and str(kept) in failure.value.fix
