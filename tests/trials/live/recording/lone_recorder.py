"""A recorder in a process of its own, for tests to kill. It stops its trial when its input ends."""

import asyncio
import sys
from pathlib import Path

from broker.mqtt.connection import Endpoint
from fogtrail.site_file import load_site
from trials.live.recording.influx import Influx
from trials.live.recording.recorder import Recorder, Setup


async def main(site, folder, broker, influx):
    recorder = Recorder(load_site(site), lambda _: Endpoint.parse(broker), influx=Influx(influx))
    await (
        recorder.resume(Path(folder))
        if Path(folder).exists()
        else recorder.start(Path(folder), Setup("field"))
    )
    print("ready", flush=True)
    await asyncio.to_thread(sys.stdin.read)
    await recorder.stop()
    return 0 if await recorder.close() else 1


if __name__ == "__main__":
    sys.exit(asyncio.run(main(*sys.argv[1:])))
