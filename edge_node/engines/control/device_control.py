"""A controller's care of one device: placement (algorithm 2), and handover and migration (algorithm 3)."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Literal

from msgspec.structs import replace

from edge_node.engines.clustering.neighbours import Clustering
from edge_node.engines.context import Context
from edge_node.engines.control.decisions import beacon_of, report_policy_error
from edge_node.engines.control.plan_repair import PlanRepair
from edge_node.engines.control.plan_replication import PlanReplication
from edge_node.engines.liveness import Liveness
from edge_node.policies import Mobility
from fogtrail.agenda import Alarm
from fogtrail.costs import CostModel
from fogtrail.protocol.control import (
    Answer,
    Attach,
    Beacon,
    Echo,
    Notice,
    Question,
    Redirect,
    Report,
    Whereabouts,
)
from fogtrail.protocol.plan import Assignment, Move, Plan
from fogtrail.routes import DEVICE, Topology, TreePosition

TRAIL_FIXES = 64
# All but the latest fix are this far apart, so that a trail outlasts the drift of GPS error.
_TRAIL_STEP_S = 2.0
# How often a failed move is tried elsewhere before its module is left where it is.
_MOST_TRIES = 3
# How long to wait before asking again when there is no room, or no better controller.
_NO_ROOM_S = 1.0
_STAY_S = 0.5
# Long enough for the room that a graph gives back to be advertised.
_AFRESH_S = 0.1


class _Enquiry:
    """A question that is asked again until it is answered."""

    def __init__(self, context: Context) -> None:
        self.question: Question | None = None
        self._context = context
        self._alarm = Alarm(context.agenda, self.repeat)

    def ask(self, question: Question) -> None:
        self.question = question
        self.repeat()

    def repeat(self) -> None:
        if self.question:
            self._context.send(self._context.node.id, self.question)
            self._alarm.reset(self._context.settings.timing.silence_s)

    def close(self) -> None:
        self.question = None
        self._alarm.cancel()


class DeviceControl:
    def __init__(
        self,
        context: Context,
        clustering: Clustering,
        liveness: Liveness,
        attach: Attach,
        plan: Plan,
        numbers: Iterator[int],
        on_end: Callable[[], None],
    ) -> None:
        self._context, self._clustering, self._numbers, self._on_end = context, clustering, numbers, on_end
        self._app = app = context.settings.catalogue[attach.app]
        self.replication = PlanReplication(context, liveness, plan, attach.term, self.reconcile)
        self.replication.reported_dead = attach.failed
        self._plan_repair = PlanRepair(context, clustering, self.replication, app)
        self._on_device = [
            name for name in app.order if attach.runs_modules and app.modules[name].pin == "device"
        ]
        self._trail: deque[Whereabouts] = deque(maxlen=TRAIL_FIXES)
        for fix in attach.trail:
            self._extend_trail(fix)
        self._sensed: tuple[Beacon, ...] = ()
        self._placing, self._handing_over = _Enquiry(context), _Enquiry(context)
        self._rounds: deque[list[str]] = deque()
        self._tries: dict[str, int] = {}
        self._no_room_until = self._stay_until = 0.0
        self._has_said_no_room = False
        self._waking = Alarm(context.agenda, self.reconcile)
        self._reviewing = Alarm(context.agenda, self._review)
        self.replication.revise(
            replace(plan, modules={name: self._turned_back(name, e) for name, e in plan.modules.items()})
        )
        if plan.deployed:
            self._plan_rounds()

    def close(self) -> None:
        for part in (self.replication, self._placing, self._handing_over):
            part.close()
        self._waking.cancel()
        self._reviewing.cancel()

    def detach(self) -> None:
        if not self.replication.plan.closed:
            self._placing.close()
            self._handing_over.close()
            self.replication.revise(replace(self.replication.plan, modules={}, closed=True))

    def notify(self, kind: Literal["unknown", "no-room"], text: str = "") -> None:
        plan = self.replication.plan
        self._context.send_to_device(
            plan.controller, Notice(plan.device, plan.session, self.replication.term, kind, text)
        )

    def reported(self, report: Report) -> None:
        context = self._context
        if report.wants_echo:
            context.send_to_device(
                context.node.id, Echo(report.device, report.session, report.term, report.t)
            )
        if report.whereabouts is None or (self._trail and report.whereabouts.t <= self._trail[-1].t):
            return
        self._extend_trail(report.whereabouts)
        self._sensed = tuple(beacon for beacon in report.sensed if self._can_control(beacon.id))
        has_choice = any(beacon.id != context.node.id for beacon in self._sensed)
        if not has_choice or self._handing_over.question or context.now < self._stay_until:
            return
        mobility = Mobility(
            beacon_of(context), self._trail, self._sensed, context.settings.timing.handover_lead_s
        )
        try:
            is_leaving = context.policy.is_leaving(mobility)
        except Exception:
            report_policy_error(context, report.device)
            self._stay_until = context.now + _NO_ROOM_S
            return
        if is_leaving:
            self._handing_over.ask(self._question("handover", []))

    def answered(self, answer: Answer) -> None:
        if (question := self._handing_over.question) and question.number == answer.number:
            self._handing_over.close()
            self._stay_until = self._context.now + _STAY_S
            self._redirect(answer.controller)
        elif (question := self._placing.question) and question.number == answer.number:
            self._placing.close()
            self._redirect(answer.controller)
            self.reconcile((question, answer))

    def _redirect(self, node: str | None) -> None:
        plan = self.replication.plan
        if node and node != plan.controller:
            redirect = Redirect(plan.device, plan.session, self.replication.term, node)
            self._context.send_to_device(plan.controller, redirect)

    def liveness_changed(self, node: str) -> None:
        if node in self.replication.plan.nodes or node in self.replication.plan.dismissed:
            self.replication.liveness_changed(node)
        # The question may have been on its way through that node.
        self._placing.repeat()
        self.reconcile()

    def reconcile(self, decision: tuple[Question, Answer] | None = None) -> None:
        """Brings the plan in line with all that is known, and asks the next question."""
        replication, plan_repair = self.replication, self._plan_repair
        plan = replication.plan
        if plan.closed:
            if replication.is_followed:
                self._on_end()
            return
        modules = plan_repair.mend(plan.modules)
        if plan_repair.unplaced and not plan.deployed and self._context.policy.whole_graph:
            modules, plan_repair.unplaced = {}, []
            self._no_room_until = self._context.now + _AFRESH_S * self._context.random.uniform(1, 2)
        self._queue_follow_ups()
        if decision:
            modules = self._apply(modules, *decision)
        is_whole = len(modules) + len(self._on_device) == len(self._app.modules)
        is_running = is_whole and all(replication.state(entry.owner) == "ready" for entry in modules.values())
        if modules != plan.modules or (is_running and not plan.deployed):
            draft = replace(
                plan, modules=modules, last_epoch=plan_repair.last_epoch, deployed=plan.deployed or is_running
            )
            replication.revise(replace(draft, predicted_ms=self._predicted_ms(modules)))
        if plan_repair.is_waiting:
            self._waking.set(self._context.settings.timing.retry_s)
        if is_running and self._context.policy.review_s:
            self._reviewing.set(self._context.policy.review_s)
        if self._placing.question is None:
            self._ask_next(is_running)

    def _ask_next(self, is_running: bool) -> None:
        replication = self.replication
        modules = replication.plan.modules
        unplaced = [name for name in self._app.order if name not in modules and name not in self._on_device]
        needy = unplaced + self._plan_repair.unplaced or [
            name for name in modules if self._must_leave(modules[name])
        ]
        if needy and self._context.now >= self._no_room_until:
            self._placing.ask(self._question("place", needy))
        elif needy:
            self._waking.set(self._no_room_until - self._context.now + 1e-6)
        elif self._rounds and is_running and not any(entry.move for entry in modules.values()):
            self._placing.ask(self._question("migrate", self._rounds.popleft()))

    def _apply(
        self, modules: dict[str, Assignment], question: Question, answer: Answer
    ) -> dict[str, Assignment]:
        replication, plan_repair = self.replication, self._plan_repair
        modules, topology = dict(modules), Topology(answer.places)
        for name in question.modules:
            entry, choice = modules.get(name), answer.chosen.get(name)
            if choice is None:
                continue
            replication.lineages.setdefault(
                choice[0], tuple(topology.places[node] for node in topology.lineage(choice[0]))
            )
            if entry is None or name in plan_repair.unplaced:
                if entry and replication.plan.deployed:
                    modules[name] = plan_repair.succeed(entry, *choice)
                else:
                    modules[name] = plan_repair.new_assignment(plan_repair.new_copy(*choice))
                plan_repair.unplaced = [other for other in plan_repair.unplaced if other != name]
            elif (
                entry.move is None
                and entry.owner.node != choice[0]
                and replication.state(entry.owner) == "ready"
            ):
                modules[name] = plan_repair.tend_backups(replace(entry, move=self._move(name, entry, choice)))
        if question.kind != "place":
            return modules
        left_over = [name for name in question.modules if name not in answer.chosen]
        if not left_over:
            self._has_said_no_room = False
            return modules
        self._no_room(left_over)
        if replication.plan.deployed:
            return modules
        # Two users who each held part of the last room would wait for each other for ever.
        plan_repair.unplaced = []
        return {}

    def _move(self, module: str, entry: Assignment, choice: tuple[str, int]) -> Move:
        mode = self._context.settings.migration
        if mode == "live" and (entry.diverged or not self._app.modules[module].deterministic):
            mode = "precopy"
        cost = self._costs().migration(module, entry.owner.node, choice[0])
        return Move(self._plan_repair.new_copy(*choice), mode, *cost)

    def _turned_back(self, module: str, entry: Assignment) -> Assignment:
        """A move away from this node is pointless now. Others finish, and are then decided afresh."""
        # A destination may have spoken already, and only a deterministic source would say the same.
        can_repeat = self._app.modules[module].deterministic and not entry.diverged
        if entry.move and entry.owner.node == self._context.node.id and can_repeat:
            text = f"{self.replication.plan.device} has come to {entry.owner.node}, so `{module}` stays there"
            self._context.note(
                "migration-cancelled", text, device=self.replication.plan.device, module=module
            )
            return replace(entry, move=None)
        return entry

    def _queue_follow_ups(self) -> None:
        if self._plan_repair.restored:
            self._plan_rounds()
        for module in self._plan_repair.unmoved:
            self._tries[module] = self._tries.get(module, 0) + 1
            if self._tries[module] <= _MOST_TRIES:
                self._rounds.appendleft([module])

    def _plan_rounds(self) -> None:
        rounds = self._context.policy.migration_rounds(self._app)
        remote = ([name for name in group if name not in self._on_device] for group in rounds)
        self._rounds, self._tries = deque(group for group in remote if group), {}

    def _review(self) -> None:
        if not self._rounds:
            self._plan_rounds()
        self.reconcile()

    def _no_room(self, modules: list[str]) -> None:
        context, plan = self._context, self.replication.plan
        self._no_room_until = context.now + _NO_ROOM_S * context.random.uniform(0.5, 1.5)
        text = (
            f"no room for {plan.device}'s {', '.join(modules)}: no node that answers has a slot, the memory and "
            "the MIPS. It keeps trying; add a node, or raise `slots`, `ram_mb` or `mips`."
        )
        self.notify("no-room", text)
        if not self._has_said_no_room:
            self._has_said_no_room = True
            context.note("no-room", text, "warning", plan.device)

    def _extend_trail(self, fix: Whereabouts) -> None:
        if len(self._trail) > 1 and self._trail[-1].t - self._trail[-2].t < _TRAIL_STEP_S - 1e-6:
            self._trail.pop()
        self._trail.append(fix)

    def _must_leave(self, entry: Assignment) -> bool:
        replication = self.replication
        return (
            entry.owner.node in replication.draining
            and not entry.move
            and replication.state(entry.owner) == "ready"
        )

    def _can_control(self, node: str) -> bool:
        if node == self._context.node.id:
            return not self._context.draining
        advert = self._clustering.adverts.get(node)
        return not self.replication.is_lost(node) and not (advert and advert.card.load.draining)

    def _places(self) -> dict[str, TreePosition]:
        lineages = (*self.replication.lineages.values(), self._clustering.lineage)
        return {place.id: place for lineage in lineages for place in lineage}

    def _costs(self) -> CostModel:
        settings = self._context.settings
        return CostModel(
            self._app,
            Topology(self._places().values()),
            self._context.node.id,
            settings.links,
            settings.model,
        )

    def _placement(self, modules: dict[str, Assignment]) -> dict[str, str]:
        """Without the modules on nodes that have yet to say where they stand."""
        known = self.replication.lineages
        placed = {name: entry.owner.node for name, entry in modules.items() if known.get(entry.owner.node)}
        return placed | dict.fromkeys(self._on_device, DEVICE)

    def _predicted_ms(self, modules: dict[str, Assignment]) -> float | None:
        placement = self._placement(modules)
        return (
            self._costs().critical_path_s(placement) * 1000
            if len(placement) == len(self._app.modules)
            else None
        )

    def _question(self, kind: Literal["place", "migrate", "handover"], modules: list[str]) -> Question:
        plan = self.replication.plan
        placement = self._placement(plan.modules)
        return Question(
            device=plan.device,
            number=next(self._numbers),
            kind=kind,
            app=plan.app,
            controller=plan.controller,
            placement={
                name: node for name, node in placement.items() if kind != "place" or name not in modules
            },
            modules=tuple(modules),
            places=tuple(self._places().values()),
            avoid=tuple(sorted(self._plan_repair.avoid)),
            beacon=beacon_of(self._context),
            trail=tuple(self._trail),
            sensed=self._sensed,
        )
