"""`fogtrail replay DIR`: a trial on the dashboard, with a time slider."""

import argparse
import asyncio
import logging
from pathlib import Path

from broker import loop
from trials.live.dashboard.address import Address, add_dashboard_argument
from trials.live.dashboard.playback import Playback
from trials.live.dashboard.replay import serve_replay

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="a trial's folder")
    add_dashboard_argument(parser)


def run(args: argparse.Namespace) -> int:
    playback = Playback(args.folder)
    with playback.trial:
        playback.load()
        if playback.trial.facts.status == "recording":
            log.info("this trial is still open; the replay ends where it stands now")
        loop.run(_serve(playback, args.dashboard or Address()))
    return 0


async def _serve(playback: Playback, address: Address) -> None:
    stopping = asyncio.Event()
    loop.on_stop_signal(stopping.set)
    server = await serve_replay(playback, address)
    print(server.url, flush=True)
    log.info("open that address to play the trial; Ctrl-C ends it")
    await stopping.wait()
    await server.close()
