"""The orderings that docs/reproduction.md publishes, on its first seed. If one fails, measure that page again."""

import functools

import pytest

from trials.studies.reproduction.jobs import BOUND, Job, outcome_of
from trials.studies.reproduction.readings import CLAIMED

POLICIES = ("dapt", "dapt-stay", "maas", "urmila", "urmila-linked", "lookahead")


@pytest.fixture(scope="module", params=[200, pytest.param(400, marks=pytest.mark.soak)])
def of(request):
    """A policy's metrics on the paper's site."""
    return functools.cache(lambda policy: outcome_of(Job(policy, "ecg", 0, 80, request.param))[request.param])


@pytest.mark.parametrize("baseline", ["maas", "urmila"])
def test_dapt_beats_the_baselines_on_every_claim(of, baseline):
    assert [metric for metric in CLAIMED if of("dapt")[metric] >= of(baseline)[metric]] == []


def test_the_sideways_links_explain_the_lead_in_execution_cost_but_not_in_migration_cost(of):
    dapt, urmila, linked = map(of, ("dapt", "urmila", "urmila-linked"))
    assert dapt["awct"] < 0.8 * urmila["awct"]
    assert dapt["awct"] > 0.95 * linked["awct"]
    assert dapt["cmwc"] < 0.6 * linked["cmwc"]


def test_staying_saves_as_much_migration_cost_as_lookahead_does(of):
    dapt, stay, lookahead = map(of, ("dapt", "dapt-stay", "lookahead"))
    assert max(stay["cmwc"], lookahead["cmwc"]) < 0.85 * dapt["cmwc"]
    assert lookahead["cmwc"] > 0.75 * stay["cmwc"]
    assert lookahead["awct"] < stay["awct"]


def test_lookahead_pays_with_handovers_and_deployment_time(of):
    assert all(of("lookahead")[metric] > of("dapt")[metric] for metric in ("handovers", "pdt_ms"))


def test_no_policy_beats_the_bound(of):
    assert 1 < min(of(policy)["awct"] for policy in POLICIES) / of(BOUND)["awct"] < 2
