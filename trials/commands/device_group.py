"""Several `fogtrail device` clients in one process. A local run starts it; it is no subcommand."""

import argparse
import asyncio
import logging
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import msgspec

from broker import loop
from broker.link import orders
from device_client.client import Client
from fogtrail.errors import InputError
from trials.commands import device
from trials.live.local.client_group import GroupedClient


async def _walk(members: Sequence[GroupedClient]) -> int:
    parser = argparse.ArgumentParser()
    device.add_arguments(parser)
    clients: list[Client] = []
    consoles = []
    for member in members:
        log = Path(member.log_file).open("a", encoding="utf-8")  # noqa: SIM115
        client, console = device.open_client(parser.parse_args(member.arguments), log)
        orders.listen(client.obey, partial(client.stop, at_once=True), member.orders)
        clients.append(client)
        consoles.append(console)

    def stop() -> None:
        for client in clients:
            client.stop()

    loop.on_stop_signal(stop)
    await asyncio.gather(*(client.walk() for client in clients))
    return int(any(console.failed for console in consoles))


def main() -> int:
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    try:
        return loop.run(_walk(msgspec.json.decode(sys.argv[1], type=list[GroupedClient])))
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2


if __name__ == "__main__":
    sys.exit(main())
