"""The program in a Python module's container: a blocking loop between the daemon's socket and a `Worker`.

Its imports are most of a container's memory and start-up time. Hence `_socket` and `_thread`, whose public
wrappers would add both.
"""

import _socket
import _thread
import gc
import io
import os
import select
import sys

import msgspec

from fogtrail.modules.frames import HEADER_BYTES, SOCKET_VARIABLE, pack, pack_in_pieces, read_body
from fogtrail.modules.heap import keep_freed_pages
from fogtrail.modules.importing import import_function
from fogtrail.modules.protocol import VERSION, Hello, ModuleRequest, ModuleSetup
from fogtrail.modules.values import decode as decode_value
from fogtrail.modules.worker import Worker, describe, is_module_class


def main() -> None:
    """The arguments are the application's folder and "file.py:function", or "file.py:Class"."""
    descriptor = _connect(os.environ[SOCKET_VARIABLE])
    _thread.start_new_thread(_exit_with_daemon, (descriptor,))
    reader = io.BufferedReader(io.FileIO(descriptor), 1 << 16)
    with reader, open(descriptor, "wb", 1 << 16, closefd=False) as writer:
        if (body := read_body(reader.read)) is None:
            return
        params = msgspec.msgpack.decode(body, type=ModuleSetup).params
        try:
            target = import_function(*sys.argv[1:3])
            worker = Worker(target(decode_value(params)) if is_module_class(target) else target)
        except BaseException as error:
            writer.write(pack(Hello(VERSION, describe(error))))
            return
        writer.write(pack(Hello(VERSION)))
        writer.flush()
        # What is loaded by now lives for ever, and the collector would pause tasks to look through it.
        gc.freeze()
        keep_freed_pages()
        decode = msgspec.msgpack.Decoder(ModuleRequest).decode
        readable, buffered = select.poll(), 0
        readable.register(descriptor, select.POLLIN)
        while True:
            # Blocked in a read, it would also be woken for nothing each time that the daemon takes a reply.
            if buffered == 0:
                readable.poll()
            if buffered <= 0:
                buffered = len(reader.peek())
            if (body := read_body(reader.read)) is None:
                return
            buffered -= HEADER_BYTES + len(body)
            request = decode(body)
            del body
            if reply := worker.handle(request):
                writer.writelines(pack_in_pieces(reply))
                writer.flush()
            del request, reply


def _connect(address: str) -> int:
    """`address` is a path, or the number of a descriptor that is already connected."""
    if address.isdigit():
        os.set_inheritable(int(address), False)
        return int(address)
    connection = _socket.socket(_socket.AF_UNIX)
    connection.connect(address)
    return connection.detach()


def _exit_with_daemon(descriptor: int) -> None:
    """The main loop sees the socket close only between tasks, and a task may never end."""
    poll = select.poll()
    poll.register(descriptor, select.POLLHUP)
    poll.poll()
    os._exit(0)
