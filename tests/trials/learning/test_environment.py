import gc
import subprocess
import sys
import threading
import warnings
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import trials
from edge_node.policies.learned.network import best_action, evaluate
from edge_node.policies.loading import load_policy
from fogtrail.errors import InputError
from trials.learning import ACTIONS, FEATURES, Layer, export_policy

SITE = Path(__file__).parents[3] / "examples" / "learning" / "site.toml"
FEW = {"crowds.count": 3}


def make(seconds=30, settings=FEW, **options):
    return gymnasium.make(
        "trials.learning:fogtrail/Placement-v0", site=SITE, seconds=seconds, settings=settings, **options
    )


def play(env, choose, seed):
    observation, info = env.reset(seed=seed)
    steps, total, is_over = [], 0.0, False
    while not is_over:
        assert observation in env.observation_space
        steps.append((observation, info))
        observation, reward, is_over, _, info = env.step(choose(observation, info["action_mask"]))
        total += reward
    return steps, total, info["metrics"]


def some_network(seed=0):
    draw = np.random.default_rng(seed)
    sizes = len(FEATURES), 8, len(ACTIONS)
    return [
        Layer(draw.normal(size=(outputs, inputs)).astype(np.float32).tolist(), [0.5] * outputs, activation)
        for inputs, outputs, activation in zip(sizes, sizes[1:], ("tanh", "linear"), strict=False)
    ]


def test_it_passes_gymnasiums_checker():
    with warnings.catch_warnings(), make(10) as env:
        warnings.simplefilter("error")
        check_env(env.unwrapped)


def test_an_exported_network_does_in_a_simulation_what_it_did_in_the_environment(tmp_path):
    layers = some_network()
    with make(worst_ms=1e9) as env:
        steps, total, found = play(
            env, lambda seen, mask: best_action(evaluate(layers, seen.tolist()), mask), 4
        )
    assert {info["kind"] for _, info in steps} == {"place", "migrate"} and found["migrations"]
    assert total == pytest.approx(-found["latency_ms"])
    policy = export_policy(layers, tmp_path / "mine.py")
    with trials.simulate(SITE, 30, tmp_path / "trial", FEW | {"policy": policy, "seed": 4}) as trial:
        assert trial.summary["paper"]["artt_ms"] == pytest.approx(found["artt_ms"], rel=1e-6)


def test_the_mask_forbids_full_nodes_and_a_forbidden_action_is_replaced():
    with make(
        settings={"crowds.count": 1, "nodes.slots": 0, "nodes.west.slots": 2, "nodes.east.slots": 2}
    ) as env:
        _, info = env.reset(seed=0)
        assert [ACTIONS[action] for action in np.flatnonzero(info["action_mask"])] == ["parent"]
        assert list(env.unwrapped.action_masks()) == list(info["action_mask"])
        assert env.step(ACTIONS.index("here"))[4]["was_masked"]
        with pytest.raises(InputError, match="out of range"):
            env.step(len(ACTIONS))


def test_a_far_node_leaves_no_trace_in_what_is_seen():
    def first(**far):
        settings = {"crowds.count": 1, "area": [-37.7984, 144.9609, -37.7982, 144.9611]}
        with make(settings=settings | {f"nodes.{key}.slots": slots for key, slots in far.items()}) as env:
            return list(env.reset(seed=0)[0])

    assert first(n12=0) == first() != first(n2=0)


def test_keeping_modules_near_is_rewarded():
    def total(*wishes):
        with make() as env:
            return play(env, lambda _, mask: next(a for a in (*map(ACTIONS.index, wishes), 0) if mask[a]), 1)[
                1
            ]

    assert total("parent") < -50 < -25 < total("here", "keep", "other_1")


def test_shaping_charges_a_far_node_at_once():
    def first_reward(action):
        with make(settings={"crowds.count": 1}, shaping_s=30) as env:
            env.reset(seed=1)
            return env.step(ACTIONS.index(action))[1]

    # Its first module's input would take 25 ms longer.
    assert (first_reward("here"), first_reward("parent")) == pytest.approx((0, -25), abs=0.1)


def test_no_thread_outlives_its_episode():
    before, env = threading.active_count(), make()
    for seed in range(3):
        env.reset(seed=seed)
    assert threading.active_count() == before + 1
    del env
    gc.collect()
    assert threading.active_count() == before


def test_a_site_with_nothing_to_decide_says_so():
    with (
        make(settings={"crowds.count": 1, "nodes.slots": 0}) as env,
        pytest.raises(InputError, match="nothing"),
    ):
        env.reset(seed=0)


def test_a_node_needs_no_library_for_the_file(tmp_path):
    policy = export_policy(some_network(), tmp_path / "mine.py", name="Mine", review_s=None)
    script = (
        "import sys; from edge_node.policies.loading import load_policy\n"
        f"assert load_policy({policy!r}).review_s is None\n"
        "assert not {'numpy', 'gymnasium', 'torch', 'trials'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [("version = 1", "version = 7", "version 7"), ('"tanh"', '"gelu"', "tanh"), ("  8,", "  9,", "a layer")],
)
def test_a_file_of_another_version_or_a_damaged_one_is_refused(tmp_path, old, new, cause):
    policy, file = export_policy(some_network(), tmp_path / "mine.py"), tmp_path / "mine.py"
    file.write_text(file.read_text().replace(old, new))
    with pytest.raises(InputError, match=cause):
        load_policy(policy)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        ("model.zip", "not a trained model"),
        ([Layer(np.ones((3, 3)), np.ones(3))], "shape"),
        (some_network()[:1], "8 outputs"),
        ([Layer(np.full((len(ACTIONS), len(FEATURES)), np.nan), np.ones(len(ACTIONS)))], "not finite"),
        ([np.ones(7)], "not weights and biases"),
    ],
)
def test_a_model_that_would_not_run_is_not_written(tmp_path, model, cause):
    with pytest.raises(InputError, match=cause):
        export_policy(model, tmp_path / "mine.py")
    assert not list(tmp_path.iterdir())


@pytest.mark.soak
@pytest.mark.parametrize("algorithm", ["MaskablePPO", "PPO", "A2C", "DQN"])
def test_the_standard_algorithms_are_exported_faithfully(tmp_path, algorithm):
    library = pytest.importorskip("sb3_contrib" if algorithm == "MaskablePPO" else "stable_baselines3")
    options = {"n_steps": 64} if "PPO" in algorithm else {}
    with make() as env:
        model = getattr(library, algorithm)("MlpPolicy", env, seed=0, **options).learn(128)
        network = load_policy(export_policy(model, tmp_path / "mine.py"))._network
        for seen, _ in play(env, lambda *_: 2, 0)[0]:
            assert np.argmax(evaluate(network, seen.tolist())) == model.predict(seen, deterministic=True)[0]
