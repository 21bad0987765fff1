"""The default choice of the node to which a user's state goes ahead."""

from edge_node.policies.forecast import Forecast
from edge_node.policies.view import Mobility, View

# Another node must be this much likelier than the one that has the state; more so the longer it takes to fill.
_LEAST_LEAD, _MOST_LEAD, _LEAD_PER_S = 0.1, 0.3, 0.004
# GPS error alone draws short lines. The lead grows for each radian by which the heading is less sure than this.
_SURE_DOUBT, _LEAD_PER_RADIAN = 0.28, 2.0


def predict_next(view: View, mobility: Mobility, *, takes_nearest: bool = False) -> str | None:
    """The likeliest next controller. Someone who stops keeps the last answer, since they mostly walk on."""
    forecast = Forecast(mobility, view.members, takes_nearest=takes_nearest)
    chances = forecast.next_controllers()
    best = max(chances, key=chances.__getitem__, default=None)
    if best is None or mobility.predicted in (None, mobility.controller.id):
        return best
    lead = min(_MOST_LEAD, _LEAST_LEAD + _LEAD_PER_S * mobility.fill_s)
    if mobility.trail:
        lead += _LEAD_PER_RADIAN * max(0.0, forecast.doubt - _SURE_DOUBT)
    return best if chances[best] > chances.get(mobility.predicted or "", 0.0) + lead else mobility.predicted
