"""A controller's open question to the policy."""

from edge_node.engines.context import Context
from fogtrail.agenda import Alarm
from fogtrail.protocol.control import Answer, Question


class Enquiry:
    """At most one question, which is asked again until it is answered. It starts at this node."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._question: Question | None = None
        self._alarm = Alarm(context.agenda, self.repeat)

    @property
    def is_open(self) -> bool:
        return self._question is not None

    def ask(self, question: Question) -> None:
        self._question = question
        self.repeat()

    def repeat(self) -> None:
        if self._question:
            self._context.send(self._context.id, self._question)
            self._alarm.reset(self._context.settings.timing.silence_s)

    def settle(self, answer: Answer) -> Question | None:
        """Closes the question and returns it, if this is its answer."""
        question = self._question
        if question is None or question.number != answer.number:
            return None
        self.close()
        return question

    def close(self) -> None:
        self._question = None
        self._alarm.cancel()
