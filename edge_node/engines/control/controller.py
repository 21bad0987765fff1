"""The devices whose controller this node is."""

import itertools

from edge_node.engines.clustering.neighbours import Clustering
from edge_node.engines.context import Context
from edge_node.engines.control.device_control import DeviceControl
from edge_node.engines.control.sessions import SessionNews
from edge_node.engines.liveness import Liveness
from fogtrail.agenda import Alarm
from fogtrail.protocol.control import Answer, Attach, FromDevice, Notice, Status
from fogtrail.protocol.plan import Plan

# An attempt to attach that the device has not followed up by then was given up, or a stray repeat.
_UNACCEPTED_S = 10.0


class Controller:
    """A node in its role of controller: it takes devices on, and passes each message to the right one's control.

    A device has at most one control here, that of its latest term. It ends as soon as a later plan is seen.
    """

    def __init__(
        self, context: Context, clustering: Clustering, liveness: Liveness, sessions: SessionNews
    ) -> None:
        self.controls: dict[str, DeviceControl] = {}
        self._context, self._clustering, self._liveness = context, clustering, liveness
        self._sessions = sessions
        self._numbers = itertools.count(context.random.getrandbits(40))
        self._sweeping = Alarm(context.agenda, self._sweep)

    @property
    def devices(self) -> int:
        """Those that it has heard from lately."""
        since = self._context.now - 2 * self._context.settings.timing.silence_s
        return sum(not each.plan.closed and each.device_heard_at >= since for each in self.controls.values())

    def attach(self, attach: Attach, known: Plan | None) -> None:
        """`known` is the last plan that this node has seen for the device."""
        context, current = self._context, self.controls.get(attach.device)
        if attach.incarnation != context.incarnation:
            return
        latest = max(current.plan.session if current else 0, known.session if known else 0)
        latest = max(latest, self._sessions.latest(attach.device))
        if attach.session < latest:
            refusal = Notice.of_later_session(attach.device, attach.session, attach.term, latest)
            context.send_to_device(context.node.id, refusal)
            return
        if current and (attach.session, attach.term) <= (current.plan.session, current.term):
            if attach.term == current.term:
                current.hear_attach_again()
            return
        if problem := self._problem_with(attach):
            context.send_to_device(
                context.node.id, Notice(attach.device, attach.session, attach.term, "refused", problem)
            )
            return
        # A new session clears away what the last one left, as far as this node knows of it. Its news finds the rest.
        leftovers = tuple(sorted({*known.nodes, *known.dismissed})) if known else ()
        plan = attach.plan or Plan(
            attach.device, attach.session, 0, attach.app, context.node.id, dismissed=leftovers
        )
        if known and plan.version < known.version:
            return
        if attach.plan is None:
            self._sessions.began(Plan(attach.device, attach.session, 0, attach.app, context.node.id))
        # A node that keeps restarting has forgotten the device each time, but the device has not gone anywhere.
        keeps_restarting = plan.controller == context.id and context.id in attach.flapping
        resumes = keeps_restarting or bool(current and current.is_at_rest_with(plan))
        self.end(attach.device)
        self.controls[attach.device] = control = DeviceControl(
            context,
            self._clustering,
            self._liveness,
            attach,
            plan,
            self._numbers,
            lambda: self.end(attach.device),
        )
        control.start(resumes=resumes)
        self._sweeping.set(_UNACCEPTED_S)

    def from_device(self, message: FromDevice) -> None:
        control = self.controls.get(message.device)
        if control and (control.plan.session, control.term) == (message.session, message.term):
            control.hear_device(message)
        else:
            notice = Notice(message.device, message.session, message.term, "unknown")
            self._context.send_to_device(self._context.id, notice)

    def hear_status(self, node: str, status: Status) -> None:
        control = self.controls.get(status.device)
        if control and control.plan.session == status.session:
            control.hear_status(node, status)

    def hear_answer(self, answer: Answer) -> None:
        if control := self.controls.get(answer.device):
            control.hear_answer(answer)

    def hear_plan(self, plan: Plan) -> None:
        """A later revision than any of ours means that another node is in charge now."""
        control = self.controls.get(plan.device)
        if control is None:
            return
        ours = control.accepted or control.plan
        if plan.version > ours.version or (
            plan.version == ours.version and plan.controller != ours.controller
        ):
            self.end(plan.device)

    def liveness_changed(self, node: str) -> None:
        for control in list(self.controls.values()):
            control.liveness_changed(node)

    def reconcile_all(self) -> None:
        for control in list(self.controls.values()):
            control.reconcile()

    def end(self, device: str) -> None:
        """The device is told to attach again when it next reports."""
        if control := self.controls.pop(device, None):
            control.close()

    def _problem_with(self, attach: Attach) -> str | None:
        catalogue, plan = self._context.settings.catalogue, attach.plan
        if attach.app not in catalogue:
            offered = ", ".join(catalogue) or "none"
            return f"this site has no application {attach.app[:64]!r} (it has: {offered}). Add it to the site's `apps`."
        is_its_own = plan is None or (plan.device, plan.session, plan.app) == (
            attach.device,
            attach.session,
            attach.app,
        )
        if not is_its_own or (plan and not plan.modules.keys() <= catalogue[attach.app].modules.keys()):
            return "the plan that this device holds does not fit its application. Restart the client."
        return None

    def _sweep(self) -> None:
        for device, control in list(self.controls.items()):
            patience_s = self._context.settings.timing.abandon_s if control.accepted else _UNACCEPTED_S
            if self._context.now - control.device_heard_at > patience_s:
                self.end(device)
        if self.controls:
            self._sweeping.set(_UNACCEPTED_S)
