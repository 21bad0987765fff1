import os
import subprocess
import sys
import time

import psutil

from edge_node.process_usage import ProcessUsage
from tests.needs import until


def test_a_node_is_charged_for_its_own_containers_and_for_no_other_process():
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            hosting, idle = ProcessUsage(lambda: [busy.pid], lambda: 1), ProcessUsage(list, lambda: 0)
            assert hosting.read().cpu_percent is None
            until(lambda: hosting.read().cpu_percent is not None)
            began_at, process = time.monotonic(), psutil.Process(busy.pid)
            before_s = process.cpu_times().user
            hosting.read(), idle.read()
            until(lambda: process.cpu_times().user > before_s + 0.2)
            more_percent = hosting.read().cpu_percent - idle.read().cpu_percent
            assert more_percent / 100 * os.cpu_count() * (time.monotonic() - began_at) > 0.1
        finally:
            busy.kill()
