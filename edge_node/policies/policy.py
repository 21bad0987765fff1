"""The questions that a policy answers."""

from abc import ABC, abstractmethod

from edge_node.policies.prediction import predict_next
from edge_node.policies.view import Mobility, Request, View
from fogtrail.application import Application


class Policy(ABC):
    """Each node has an instance of its own. A question starts at the user's controller."""

    # Whether nodes of one level form clusters.
    clusters = True
    # Whether every node's load is passed up the hierarchy, to fill `View.beneath`.
    central = False
    # Whether a graph is placed afresh as a whole, if a node turns part of it down before it has started.
    whole_graph = False
    # How often `migrate` is asked even though the user has kept their controller.
    review_s: float | None = None

    @abstractmethod
    def place(self, view: View, request: Request) -> None:
        """Assign modules that have no node: a new user's, or those of a node that failed or is draining."""

    @abstractmethod
    def migrate(self, view: View, request: Request) -> None:
        """Assign or keep modules after a handover. What nobody decides stays where it is."""

    @abstractmethod
    def next_controller(self, view: View, request: Request, mobility: Mobility) -> str | None:
        """A sensed node, or the present controller to stay. None passes the question up."""

    def is_leaving(self, mobility: Mobility) -> bool:
        """Asked at the controller on each report; True leads to `next_controller`."""
        return not mobility.in_range or mobility.sojourn_time_s(mobility.controller) <= mobility.lead_s

    def predict(self, view: View, mobility: Mobility) -> str | None:
        """In `standby` mode, the node that the user will reach next, to which their state is sent ahead.

        It is asked at the controller about once a second. `mobility.trail` is empty where there is only a signal.
        None keeps the last answer, and the controller's own id means that no state should go ahead.
        """
        return predict_next(view, mobility)

    def migration_rounds(self, app: Application) -> list[list[str]]:
        """The groups in which modules are decided and moved: schedule by schedule, largest state first."""
        return [sorted(schedule, key=lambda name: -app.modules[name].ram_mb) for schedule in app.schedules]
