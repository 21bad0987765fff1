import asyncio

import numpy as np
import pytest
from msgspec.structs import replace

from fogtrail.application import load_application
from fogtrail.modules.values import decode, encode
from tests.trials.live.recording.rig import Source, task
from trials import open_trial
from trials.live.recording.pictures import WITHHELD, withhold_pictures
from trials.live.recording.recorder import Recorder, Setup

JPEG = b"\xff\xd8\xff\xe0" + bytes(500)


def test_only_pictures_are_taken_from_a_result():
    kept = {"token": b"a\xff\xd8\xff", "counts": np.arange(40, dtype=np.uint8), "map": np.ones((20, 20))}
    pictures = [JPEG, b"\x89PNG\r\n..", np.zeros((48, 64, 3), np.uint8), np.frombuffer(JPEG, np.uint8)]
    record = replace(task(0, 0), value=encode({"last": {**kept, "crops": pictures}}))
    withhold_pictures([record])
    assert encode(decode(record.value)) == encode({"last": {**kept, "crops": [WITHHELD] * 4}})


@pytest.mark.parametrize(
    ("has_camera", "asks", "is_kept"), [(True, False, False), (True, True, True), (False, False, True)]
)
def test_a_site_with_a_camera_records_frames_only_if_it_asks(
    site, broker, tmp_path, has_camera, asks, is_kept
):
    cameras = {"vision": load_application("vision")} if has_camera else {}
    site = replace(site, record_frames=asks, apps=tuple(cameras), applications=site.applications | cameras)

    async def scenario():
        recorder = Recorder(site, lambda _: broker)
        walker = Source(site, "device/w1", broker, tmp_path / "spool")
        await recorder.start(tmp_path / "out", Setup("field"))
        now = asyncio.get_running_loop().time()
        walker.record(replace(task(now, 0), value=encode({"sensor": JPEG, "count": 3})))
        assert await walker.close()
        await recorder.stop()
        await recorder.close()

    asyncio.run(scenario())
    with open_trial(tmp_path / "out") as trial:
        ((*_, value),) = trial.results()
    assert decode(value) == {"sensor": JPEG if is_kept else WITHHELD, "count": 3}
