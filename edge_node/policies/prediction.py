"""The default choice of the node to which a user's state goes ahead."""

from edge_node.policies.forecast import Forecast
from edge_node.policies.view import Mobility, View

# Another node must be this much likelier than the one that has the state; more so the longer it takes to fill.
_LEAST_LEAD, _MOST_LEAD, _LEAD_PER_S = 0.1, 0.3, 0.004


def predict_next(view: View, mobility: Mobility, *, takes_nearest: bool = False) -> str | None:
    """The likeliest next controller. Someone who stops keeps the last answer, since they mostly walk on."""
    chances = Forecast(mobility, view.members, takes_nearest=takes_nearest).next_controllers()
    best = max(chances, key=chances.__getitem__, default=None)
    if best is None or mobility.predicted in (None, mobility.controller.id):
        return best
    lead = min(_MOST_LEAD, _LEAST_LEAD + _LEAD_PER_S * mobility.fill_s)
    return best if chances[best] > chances.get(mobility.predicted or "", 0.0) + lead else mobility.predicted
