"""A controller's care of one device: placement (algorithm 2), and handover and migration (algorithm 3)."""

from collections.abc import Callable, Iterator
from typing import Literal

from msgspec.structs import replace

from edge_node.engines.clustering.neighbours import Clustering
from edge_node.engines.context import Context
from edge_node.engines.control.backup_placement import BackupPlacement
from edge_node.engines.control.copies import AVOID_S, CopyAllocator
from edge_node.engines.control.enquiry import Enquiry
from edge_node.engines.control.estimates import PlanEstimates
from edge_node.engines.control.plan_repair import PlanRepair
from edge_node.engines.control.plan_replication import PlanReplication
from edge_node.engines.control.rounds import MigrationRounds
from edge_node.engines.control.standby_choice import StandbyChoice
from edge_node.engines.control.tracking import Tracking
from edge_node.engines.liveness import Liveness
from fogtrail.agenda import Alarm
from fogtrail.flapping import WINDOW_SILENCES
from fogtrail.protocol.control import (
    Accept,
    Answer,
    Attach,
    Detach,
    Echo,
    FromDevice,
    Notice,
    Observations,
    Question,
    Redirect,
    Report,
    Status,
)
from fogtrail.protocol.plan import Assignment, Move, Plan
from fogtrail.routes import Topology

# How long to wait before asking again when there is no room.
_NO_ROOM_S = 1.0
# Long enough for the room that a graph gives back to be advertised.
_AFRESH_S = 0.1
Modules = dict[str, Assignment]


class DeviceControl:
    """The controller of one device, for one term.

    Whatever it hears ends in `reconcile`, which alone turns that into a new revision and the next question. Its
    parts answer and never call it back, except for the replication's timer. At most one question of placement and one
    of handover are open. It sets no alarm until `start`, and none after `close`.
    """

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
        self._liveness = liveness
        self._app = app = context.settings.catalogue[attach.app]
        self._on_device = [
            name for name in app.order if attach.runs_modules and app.modules[name].pin == "device"
        ]
        self._replication = replication = PlanReplication(context, liveness, plan, attach, self.reconcile)
        self._copies = CopyAllocator(context, replication)
        self._backups = BackupPlacement(context, clustering, replication, self._copies, app)
        self._standbys = StandbyChoice(context, clustering, replication, app)
        self._plan_repair = PlanRepair(context, replication, self._copies, self._backups, app)
        self._estimates = PlanEstimates(context, clustering, replication, app, self._on_device)
        self._tracking = Tracking(context, attach)
        self._rounds = MigrationRounds()
        self._placing, self._handing_over = Enquiry(context), Enquiry(context)
        self._no_room_until, self._has_warned_of_no_room = 0.0, False
        # The steady nodes have had no room, so until then one that flaps is better than none.
        self._takes_any_node_until = 0.0
        self._waking = Alarm(context.agenda, self.reconcile)
        self._reviewing = Alarm(context.agenda, self._review)

    @property
    def plan(self) -> Plan:
        """The latest revision, which the device may have yet to accept."""
        return self._replication.plan

    @property
    def accepted(self) -> Plan | None:
        return self._replication.accepted

    @property
    def term(self) -> int:
        return self._replication.term

    @property
    def device_heard_at(self) -> float:
        return self._replication.device_heard_at

    def is_at_rest_with(self, plan: Plan) -> bool:
        """Whether that is its own plan, and the policy has nothing left to decide, now or after a node's flapping."""
        is_busy = self._rounds or self._placing.is_open or self._reviewing.entry is not None
        return plan.version == self.plan.version and not is_busy

    def start(self, *, resumes: bool) -> None:
        """With `resumes`, the device has only lost this node for a while, which is no reason to move anything."""
        plan = self.plan
        self._replication.revise(
            replace(plan, modules={name: self._turned_back(name, e) for name, e in plan.modules.items()})
        )
        if plan.modules and not resumes:
            self._begin_rounds()
        self.reconcile()

    def close(self) -> None:
        for part in (self._replication, self._placing, self._handing_over):
            part.close()
        self._waking.cancel()
        self._reviewing.cancel()

    def hear_attach_again(self) -> None:
        self._replication.propose()

    def hear_device(self, message: FromDevice) -> None:
        if isinstance(message, Accept | Report):
            self._replication.device_has(message.revision)
        elif isinstance(message, Detach) and not self.plan.closed:
            self._placing.close()
            self._handing_over.close()
            self._replication.revise(replace(self.plan, modules={}, closed=True))
        if self.accepted and self.accepted.closed:
            self._tell_device(Notice(*self._stamp, "unknown"))
        elif isinstance(message, Report) and not self.plan.closed:
            self._hear_report(message)

    def hear_status(self, node: str, status: Status) -> None:
        self._replication.hear(node, status)
        self.reconcile()

    def hear_answer(self, answer: Answer) -> None:
        if self._handing_over.settle(answer):
            self._tracking.handover_decided()
            self._redirect(answer.controller)
        elif question := self._placing.settle(answer):
            self._redirect(answer.controller)
            self.reconcile((question, answer))

    def liveness_changed(self, node: str) -> None:
        self._replication.liveness_changed(node)
        # The question may have been on its way through that node.
        self._placing.repeat()
        self.reconcile()

    def reconcile(self, decision: tuple[Question, Answer] | None = None) -> None:
        """Brings the plan in line with all that is known, and asks the next question."""
        context, replication, plan = self._context, self._replication, self.plan
        if plan.closed:
            if replication.is_followed:
                self._on_end()
            return
        repairs = self._plan_repair.mend(self._standbys.choose(plan.modules))
        modules, unplaced = repairs.modules, repairs.unplaced
        if unplaced and not plan.deployed and context.policy.whole_graph:
            modules, unplaced = {}, []
            self._no_room_until = context.now + _AFRESH_S * context.random.uniform(1, 2)
        if repairs.has_restored:
            self._begin_rounds()
        for module in repairs.unmoved:
            self._rounds.retry(module)
        if decision:
            modules, unplaced = self._apply(modules, unplaced, *decision)
        is_whole = len(modules) + len(self._on_device) == len(self._app.modules)
        is_running = is_whole and all(replication.state(entry.owner) == "ready" for entry in modules.values())
        state_lost, unreachable = replication.state_lost(), self._plan_repair.stranded.reported
        is_news = (modules, state_lost, unreachable) != (
            plan.modules,
            plan.state_lost,
            plan.state_unreachable,
        )
        if is_news or (is_running and not plan.deployed):
            draft = replace(
                plan,
                modules=modules,
                state_lost=state_lost,
                state_unreachable=unreachable,
                last_epoch=self._copies.last_epoch,
                deployed=plan.deployed or is_running,
            )
            replication.revise(replace(draft, predicted_ms=self._estimates.latency_ms(modules)))
        if repairs.is_waiting:
            self._waking.set(context.settings.timing.retry_s)
        if is_running and (context.policy.review_s or replication.flapping):
            self._review_later()
        if not self._placing.is_open:
            self._ask_next(unplaced, is_running)

    def _hear_report(self, report: Report) -> None:
        if report.wants_echo:
            self._tell_device(Echo(*self._stamp, report.t))
        neighbours = (advert.card for advert in self._clustering.adverts.values())
        if self._plan_repair.stranded:
            beyond_reach = [beacon.id for beacon in report.sensed if self._liveness.is_down(beacon.id)]
            self._redirect(self._plan_repair.stranded.other_controller(beyond_reach))
        is_news = self._tracking.hear(report, self._can_control, neighbours)
        if is_news and not self._handing_over.is_open and self._tracking.is_leaving():
            self._handing_over.ask(self._question("handover", []))
        if is_news and self.plan.deployed and self._standbys.predict(self._tracking.mobility):
            self.reconcile()

    def _ask_next(self, unplaced: list[str], is_running: bool) -> None:
        modules, now = self.plan.modules, self._context.now
        new = [name for name in self._app.order if name not in modules and name not in self._on_device]
        needy = new + unplaced or [name for name in modules if self._must_leave(modules[name])]
        if needy and now >= self._no_room_until:
            self._placing.ask(self._question("place", needy))
        elif needy:
            self._waking.set(self._no_room_until - now + 1e-6)
        elif is_running and not any(entry.move for entry in modules.values()):
            if self._rounds:
                self._placing.ask(self._question("migrate", self._rounds.next()))
            elif self._standbys.settle():
                self._waking.reset(0)

    def _apply(
        self, modules: Modules, unplaced: list[str], question: Question, answer: Answer
    ) -> tuple[Modules, list[str]]:
        """Returns the assignments with the policy's choices in them, and the modules that still lack an owner."""
        replication, modules, topology = self._replication, dict(modules), Topology(answer.places)
        for name in question.modules:
            entry, choice = modules.get(name), answer.chosen.get(name)
            if choice is None:
                continue
            replication.learn_lineage(tuple(topology.places[node] for node in topology.lineage(choice[0])))
            if entry is None or name in unplaced:
                modules[name] = self._plan_repair.assign(name, entry, *choice)
                unplaced = [other for other in unplaced if other != name]
            elif (
                entry.move is None
                and entry.owner.node != choice[0]
                and replication.state(entry.owner) == "ready"
            ):
                modules[name] = self._backups.tend(name, self._moving(name, entry, *choice))
        if question.kind != "place":
            return modules, unplaced
        left_over = [name for name in question.modules if name not in answer.chosen]
        if not left_over:
            self._has_warned_of_no_room = False
            return modules, unplaced
        if self._kept_off:
            self._takes_any_node_until = self._context.now + AVOID_S
        elif self.plan.deployed and self._context.now < self._copies.failures_expire_at:
            self._no_room_until = self._copies.failures_expire_at
        else:
            self._no_room(left_over)
        # Two users who each held part of the last room would wait for each other for ever.
        return (modules, unplaced) if self.plan.deployed else ({}, [])

    def _moving(self, module: str, entry: Assignment, node: str, incarnation: int) -> Assignment:
        mode, costs = self._context.configuration.migration, self._estimates.costs()
        if mode in ("live", "standby"):
            mode = "live" if self._is_repeatable(module, entry) else "precopy"
        elif mode != "cold" and self._app.modules[module].volume:
            # A server cannot start on a volume that has yet to arrive.
            mode = "precopy"
        from_standby = node in costs.standbys.get(module, ())
        cost = costs.migration(module, entry.owner.node, node)
        move = Move(self._copies.new(node, incarnation), mode, *cost, from_standby)
        return replace(entry, move=move, standby=node if from_standby else None)

    def _turned_back(self, module: str, entry: Assignment) -> Assignment:
        """A move away from this node is pointless now. Others finish, and are then decided afresh."""
        # A destination may have sent outputs already, and only a deterministic source would send the same.
        if entry.move and entry.owner.node == self._context.id and self._is_repeatable(module, entry):
            text = f"{self.plan.device} has come to {entry.owner.node}, so `{module}` stays there"
            self._context.note("migration-cancelled", text, device=self.plan.device, module=module)
            return replace(entry, move=None)
        return entry

    def _is_repeatable(self, module: str, entry: Assignment) -> bool:
        return self._app.modules[module].deterministic and not entry.diverged

    def _begin_rounds(self) -> None:
        groups = self._context.policy.migration_rounds(self._app)
        self._rounds.begin([name for name in group if name not in self._on_device] for group in groups)

    def _review_later(self) -> None:
        """Under any policy, a module that was kept off a flapping node returns once that has been steady."""
        context = self._context
        self._reviewing.set(context.policy.review_s or WINDOW_SILENCES * context.settings.timing.silence_s)

    def _review(self) -> None:
        self._replication.ask_owners()
        if not self._rounds:
            self._begin_rounds()
        self.reconcile()

    def _no_room(self, modules: list[str]) -> None:
        context, device = self._context, self.plan.device
        self._no_room_until = context.now + _NO_ROOM_S * context.random.uniform(0.5, 1.5)
        text = (
            f"no room for {device}'s {', '.join(modules)}: no node that answers has a slot, the memory and "
            "the MIPS. It keeps trying; add a node, or raise `slots`, `ram_mb` or `mips`."
        )
        self._tell_device(Notice(*self._stamp, "no-room", text))
        if not self._has_warned_of_no_room:
            self._has_warned_of_no_room = True
            context.note("no-room", text, "warning", device)

    @property
    def _kept_off(self) -> set[str]:
        """The flapping nodes that a placement must not use."""
        return set() if self._context.now < self._takes_any_node_until else self._replication.flapping

    def _must_leave(self, entry: Assignment) -> bool:
        replication = self._replication
        return (
            (entry.owner.node in replication.draining or entry.owner.node in self._kept_off)
            and not entry.move
            and replication.state(entry.owner) == "ready"
        )

    def _can_control(self, node: str) -> bool:
        if node == self._context.id:
            return not self._context.draining
        advert, replication = self._clustering.adverts.get(node), self._replication
        is_steady = not replication.is_lost(node) and node not in replication.flapping
        return is_steady and not (advert and advert.card.load.draining)

    @property
    def _stamp(self) -> tuple[str, int, int]:
        return self.plan.device, self.plan.session, self.term

    def _tell_device(self, message: Echo | Notice | Redirect) -> None:
        self._context.send_to_device(self._context.id, message)

    def _redirect(self, node: str | None) -> None:
        if node and node != self._context.id and not self._tracking.follows_its_radio:
            self._tell_device(Redirect(*self._stamp, node))

    def _question(self, kind: Literal["place", "migrate", "handover"], modules: list[str]) -> Question:
        plan = self.plan
        placement = self._estimates.placement(plan.modules)
        flapping = self._kept_off if kind == "place" else self._replication.flapping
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
            places=self._estimates.places(),
            avoid=tuple(sorted(self._copies.avoided | flapping)),
            beacon=self._context.beacon,
            trail=tuple(self._tracking.trail),
            sensed=self._tracking.sensed,
            radio=tuple(self._tracking.radio),
            standbys=self._estimates.standbys(),
            observed=Observations(
                self._tracking.time_s,
                self._tracking.stay_s,
                self._tracking.latency_ms,
                dict(self._replication.state_bytes),
                self._estimates.unfilled(),
            ),
        )
