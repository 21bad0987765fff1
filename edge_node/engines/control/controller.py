"""The devices whose controller this node is."""

import itertools

from edge_node.engines.clustering.neighbours import Clustering
from edge_node.engines.context import Context
from edge_node.engines.control.device_control import Supervision
from edge_node.engines.liveness import Liveness
from fogtrail.agenda import Alarm
from fogtrail.protocol.control import Accept, Answer, Attach, Detach, FromDevice, Notice, Report, Status
from fogtrail.protocol.plan import Plan

# An attempt to attach that the device has not followed up by then was given up, or a stray repeat.
_UNACCEPTED_S = 10.0


class Controlling:
    def __init__(self, context: Context, clustering: Clustering, liveness: Liveness) -> None:
        self.supervisions: dict[str, Supervision] = {}
        self._context, self._clustering, self._liveness = context, clustering, liveness
        self._numbers = itertools.count(context.random.getrandbits(40))
        self._sweeping = Alarm(context.agenda, self._sweep)

    @property
    def devices(self) -> int:
        """Those that it has heard from lately."""
        since = self._context.now - 2 * self._context.settings.timing.silence_s
        ledgers = (supervision.ledger for supervision in self.supervisions.values())
        return sum(not ledger.plan.closed and ledger.device_heard_at >= since for ledger in ledgers)

    def attach(self, attach: Attach, known: Plan | None) -> None:
        """`known` is the last plan that this node has seen for the device."""
        context, current = self._context, self.supervisions.get(attach.device)
        if attach.incarnation != context.incarnation:
            return
        if current and (attach.session, attach.term) <= (current.ledger.plan.session, current.ledger.term):
            if attach.term == current.ledger.term:
                current.ledger.propose()
            return
        if problem := self._problem_with(attach, known):
            context.send_to_device(
                context.node.id, Notice(attach.device, attach.session, attach.term, "refused", problem)
            )
            return
        # A new session clears away what the last one left, as far as this node knows of it.
        leftovers = tuple(sorted({*known.nodes, *known.dismissed})) if known else ()
        plan = attach.plan or Plan(
            attach.device, attach.session, 0, attach.app, context.node.id, dismissed=leftovers
        )
        if known and plan.version < known.version:
            return
        self._end(attach.device)
        self.supervisions[attach.device] = supervision = Supervision(
            context,
            self._clustering,
            self._liveness,
            attach,
            plan,
            self._numbers,
            lambda: self._end(attach.device),
        )
        supervision.reconcile()
        self._sweeping.set(_UNACCEPTED_S)

    def from_device(self, message: FromDevice) -> None:
        supervision = self.supervisions.get(message.device)
        ledger = supervision.ledger if supervision else None
        if (
            supervision is None
            or ledger is None
            or (ledger.plan.session, ledger.term) != (message.session, message.term)
        ):
            notice = Notice(message.device, message.session, message.term, "unknown")
            self._context.send_to_device(self._context.node.id, notice)
            return
        if isinstance(message, Accept | Report):
            ledger.device_has(message.revision)
        elif isinstance(message, Detach):
            supervision.detach()
        if ledger.accepted and ledger.accepted.closed:
            supervision.notify("unknown")
        elif isinstance(message, Report) and not ledger.plan.closed:
            supervision.reported(message)

    def hear_status(self, node: str, status: Status) -> None:
        supervision = self.supervisions.get(status.device)
        if supervision and supervision.ledger.plan.session == status.session:
            supervision.ledger.hear(node, status)
            supervision.reconcile()

    def hear_answer(self, answer: Answer) -> None:
        if supervision := self.supervisions.get(answer.device):
            supervision.answered(answer)

    def hear_plan(self, plan: Plan) -> None:
        """A later revision than any of ours means that another node is in charge now."""
        supervision = self.supervisions.get(plan.device)
        if supervision is None:
            return
        ours = supervision.ledger.accepted or supervision.ledger.plan
        if plan.version > ours.version or (
            plan.version == ours.version and plan.controller != ours.controller
        ):
            self._end(plan.device)

    def liveness_changed(self, node: str) -> None:
        for supervision in list(self.supervisions.values()):
            supervision.liveness_changed(node)

    def reconcile_all(self) -> None:
        for supervision in list(self.supervisions.values()):
            supervision.reconcile()

    def _problem_with(self, attach: Attach, known: Plan | None) -> str | None:
        catalogue, plan = self._context.settings.catalogue, attach.plan
        if attach.app not in catalogue:
            offered = ", ".join(catalogue) or "none"
            return f"this site has no application {attach.app[:64]!r} (it has: {offered}). Add it to the site's `apps`."
        if known and attach.session < known.session:
            return f"a later run of {attach.device} has been here. Stop the other one, or set this device's clock."
        is_its_own = plan is None or (plan.device, plan.session, plan.app) == (
            attach.device,
            attach.session,
            attach.app,
        )
        if not is_its_own or (plan and not plan.modules.keys() <= catalogue[attach.app].modules.keys()):
            return "the plan that this device holds does not fit its application. Restart the client."
        return None

    def _end(self, device: str) -> None:
        if supervision := self.supervisions.pop(device, None):
            supervision.close()

    def _sweep(self) -> None:
        for device, supervision in list(self.supervisions.items()):
            ledger = supervision.ledger
            patience_s = self._context.settings.timing.abandon_s if ledger.accepted else _UNACCEPTED_S
            if self._context.now - ledger.device_heard_at > patience_s:
                self._end(device)
        if self.supervisions:
            self._sweeping.set(_UNACCEPTED_S)
