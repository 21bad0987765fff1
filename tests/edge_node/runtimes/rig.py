"""A runtime on its own event loop, driven step by step."""

import asyncio
from collections import defaultdict

from edge_node.runtimes.selection import docker_problem, open_runtime
from fogtrail.modules.protocol import Open, Run
from fogtrail.modules.values import decode, encode
from fogtrail.site import Containers, Node, Site
from tests.needs import need


def need_docker():
    need(docker_problem() is None, "Docker")


class Rig:
    def __init__(self, name, app, folder, base_image=None):
        if name == "docker":
            need_docker()
        node = Node("gate", 1, 0.0, 0.0)
        site = Site(name="s", nodes=(node,), applications={"a": app}, containers=Containers(base_image))
        self.app, self.folder, self.warnings = app, folder, []
        self.events = defaultdict(asyncio.Queue)
        self.loop = asyncio.new_event_loop()
        self.runtime = open_runtime(name, site, node, folder, self)

    def __enter__(self):
        self.loop.run_until_complete(self.runtime.start())
        return self

    def __exit__(self, *error):
        self.loop.run_until_complete(self.runtime.close())
        self.loop.close()

    def module_ready(self, key):
        self.events[key[1]].put_nowait("ready")

    def module_replied(self, key, reply):
        self.events[key[1]].put_nowait(reply)

    def module_ended(self, key, reason):
        self.events[key[1]].put_nowait(reason)

    def runtime_warning(self, text):
        self.warnings.append(text)

    def call(self, method, *args, module="work"):
        self.loop.call_soon(getattr(self.runtime, method), (self.app.name, module), *args)

    def next(self, module="work"):
        return self.loop.run_until_complete(asyncio.wait_for(self.events[module].get(), 100))

    def turn(self):
        self.loop.run_until_complete(asyncio.sleep(0.01))

    def open(self, module="work"):
        self.call("provide", self.app.modules[module].ram_mb, 0.1, module=module)
        assert self.next(module) == "ready"
        self.call("send", Open(1, encode(self.app.modules[module].params)), module=module)

    def ask(self, reading, instance=1, module="work"):
        """The reply to one task, or why the module ended."""
        self.call("send", Run(instance, [(0, {"sensor": encode(reading)})]), module=module)
        return self.next(module)

    def value(self, reading, instance=1):
        outcome = self.ask(reading, instance).outcomes[0]
        assert outcome.error is None, outcome.error
        return decode(outcome.value)


# A module that does whatever its task says.
OBEDIENT = """
    import os, sys
    def work(task, state):
        return eval(task.inputs["sensor"])
"""
