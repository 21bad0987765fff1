"""Runs in a guest, and runs the scripts that come down a virtual serial port, whatever its network does."""

import json
import subprocess
import threading
import time
from pathlib import Path


def answer(port, writing, request):
    done = subprocess.run(
        ["sh", "-ec", request["script"]],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env={"PATH": "/usr/local/bin:/usr/sbin:/usr/bin", "LC_ALL": "C.UTF-8", "HOME": "/root"},
    )
    reply = {"id": request["id"], "status": done.returncode, "said": done.stdout.decode(errors="replace")}
    left = json.dumps(reply).encode() + b"\n"
    with writing:
        while left:
            left = left[port.write(left) :]


def main():
    writing, heard = threading.Lock(), b""
    with next(Path("/dev").glob("vport*")).open("r+b", buffering=0) as port:
        while True:
            if not (more := port.read(1 << 16)):
                # Nobody is at the other end.
                time.sleep(0.2)
            *lines, heard = (heard + more).split(b"\n")
            for line in lines:
                threading.Thread(target=answer, args=(port, writing, json.loads(line))).start()


if __name__ == "__main__":
    main()
