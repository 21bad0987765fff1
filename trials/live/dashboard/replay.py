"""The dashboard on a trial's folder."""

import asyncio
import math

from aiohttp import web

from fogtrail.errors import InputError
from trials.live.dashboard import server
from trials.live.dashboard.address import Address
from trials.live.dashboard.playback import Playback


async def serve_replay(playback: Playback, address: Address) -> server.DashboardServer:
    """`playback` has been loaded."""

    async def frame(request: web.Request) -> web.Response:
        at_s = _seconds(request.query.get("t", "0"))
        return server.answer(await asyncio.to_thread(playback.frame, at_s, server.focus_of(request)))

    return await server.serve([web.get("/api/frame", frame)], address, is_live=False)


def _seconds(text: str) -> float:
    try:
        if math.isfinite(seconds := float(text)):
            return seconds
    except ValueError:
        pass
    raise InputError(f"t={text[:40]}", "is not a time", "Give seconds from the trial’s start.")
