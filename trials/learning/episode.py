"""A simulation that stops at each of its policy's decisions."""

import threading
from queue import SimpleQueue

from edge_node.policies.learned import ChoosingPolicy, Decision
from fogtrail.errors import RunError
from fogtrail.protocol.records import Event
from fogtrail.site import Site
from trials.simulation.simulator.simulation import Simulation


class _Abandoned(BaseException):
    """Unwinds an episode that nobody will finish. The engines would contain an Exception, and go on."""


class Episode:
    """A policy is called from deep inside an engine, so the simulation has a thread in which to wait for the answer.

    That thread and the caller never run at the same time: between calls, `simulation` stands still and may be read.
    """

    def __init__(self, site: Site, seconds: float, review_s: float | None) -> None:
        self._asked: SimpleQueue[Decision | BaseException | None] = SimpleQueue()
        self._answers: SimpleQueue[int | None] = SimpleQueue()
        asked, answers = self._asked, self._answers

        class Agent(ChoosingPolicy):
            def choose(self, decision: Decision) -> int:
                asked.put(decision)
                if (action := answers.get()) is None:
                    raise _Abandoned
                return action

        Agent.review_s = review_s
        self.simulation = Simulation(site, seconds, policy=Agent, every_report=True)
        self._thread = threading.Thread(target=self._run, name="fogtrail episode", daemon=True)

    def begin(self) -> Decision | None:
        self._thread.start()
        return self._next()

    def answer(self, action: int) -> Decision | None:
        """Gives the next decision, or None at the end."""
        self._answers.put(action)
        return self._next()

    def abandon(self) -> None:
        self._answers.put(None)
        # The garbage collector may call this from any thread.
        if self._thread.is_alive() and self._thread is not threading.current_thread():
            self._thread.join()

    def _next(self) -> Decision | None:
        asked = self._asked.get()
        if isinstance(asked, BaseException):
            raise asked
        return asked

    def _run(self) -> None:
        try:
            self.simulation.run()
            for record in self.simulation.records:
                if isinstance(record, Event) and record.kind == "policy-error":
                    raise RunError("the environment", record.text, "Please report this, with the site file.")
        except BaseException as error:
            self._asked.put(error)
        else:
            self._asked.put(None)
