import pytest

from edge_node.engines.clustering.neighbours import Clustering
from edge_node.engines.events import BugContained
from edge_node.engines.node import NodeEngine
from edge_node.policies import Dapt
from fogtrail.flows.intake import Intake
from fogtrail.protocol import topics
from fogtrail.protocol.control import OPERATOR, Configure, Packet
from fogtrail.protocol.link_events import Received
from fogtrail.protocol.records import Migration, PlacementChange
from fogtrail.routes import DEVICE
from tests.edge_node.engines.stage import A_TO_B, STANDING, assert_exact, deploy, play, stage, street, walk


def configure(rig, order, sender=topics.HUB, source=OPERATOR):
    for name, each in rig.nodes.items():
        each.hear(Received(sender, Packet(source, name, order)))


def test_the_operator_switches_the_policy_and_the_mode():
    rig = stage(street(), walks={"w": A_TO_B})
    for _ in range(2):
        configure(rig, Configure("lookahead", "cold"))
    play(rig)
    assert {type(engine.context.policy).__name__ for engine in rig.engines.values()} == {"Lookahead"}
    assert [move.mode for move in rig.of(Migration)] == ["cold"]
    assert len(rig.events("configure")) == len(rig.nodes)


@pytest.mark.parametrize(
    ("order", "sender", "source", "complaint"),
    [
        (Configure("nonesuch", "cold"), topics.HUB, OPERATOR, "is not a policy"),
        (Configure("../mine.py:Mine", "cold"), topics.HUB, OPERATOR, "outside the site's folder"),
        (Configure("maas", "cold"), topics.device("w"), DEVICE, None),
    ],
)
def test_a_bad_order_changes_nothing(order, sender, source, complaint):
    rig = stage(street())
    configure(rig, order, sender, source)
    configuration = rig.engines["a"].context.configuration
    assert (configuration.policy_name, configuration.migration) == ("dapt", rig.site.migration)
    assert complaint in rig.events("configure")[0].text if complaint else rig.engines["a"].forged


def test_a_bug_in_one_users_message_restores_that_user_and_spares_the_other(monkeypatch):
    receive, handle, bugs = Intake.receive, NodeEngine.handle, [150]

    def half_done(intake, data):
        if data.device == "w" and data.target == "m" and data.first in bugs:
            bugs.clear()
            intake.position += 7
            raise KeyError("a bug")
        receive(intake, data)

    def as_a_daemon(engine, now, event):
        return [effect for effect in handle(engine, now, event) if not isinstance(effect, BugContained)]

    monkeypatch.setattr(Intake, "receive", half_done)
    monkeypatch.setattr(NodeEngine, "handle", as_a_daemon)
    rig = play(stage(street(), walks={"w": STANDING, "v": STANDING}), 5)
    assert [event.device for event in rig.events("internal-error")] == ["w"]
    assert [change.device for change in rig.of(PlacementChange) if change.reason == "restored"] == ["w"]
    assert not any(task.interrupted for task in rig.results["v"])
    assert_exact(rig)


def test_a_bug_that_concerns_the_whole_node_reaches_the_driver(monkeypatch):
    rig = stage(street())
    monkeypatch.setattr(Clustering, "advertised", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        deploy(rig).run(1)


def test_two_minutes_of_fixes_reach_the_next_controller(monkeypatch):
    spans_s, is_leaving = [], Dapt.is_leaving

    def watched(policy, mobility):
        if mobility.controller.id == "b":
            spans_s.append(mobility.trail[-1].t - mobility.trail[0].t)
        return is_leaving(policy, mobility)

    monkeypatch.setattr(Dapt, "is_leaving", watched)
    rig = deploy(stage(street(), walks={"w": walk((0, 0), (150, 210))}))
    rig.begin(0)
    rig.run(145)
    assert 120 <= spans_s[0] <= 130
