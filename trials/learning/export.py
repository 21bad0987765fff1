"""Writes a trained model as a policy file, which needs neither its training library nor NumPy."""

import keyword
import math
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from edge_node.policies.learned import ChoosingPolicy
from edge_node.policies.learned.decision import ACTIONS, FEATURES, VERSION
from edge_node.policies.learned.network import ACTIVATIONS, Layer, best_action, evaluate, restored, stored
from fogtrail.errors import InputError

# A decision runs in plain Python inside a node's daemon, and holds up its tasks meanwhile.
MOST_WEIGHTS = 200_000
_CHECKS, _TIE = 50, 1e-4
_USE_LAYERS = "Train with `MlpPolicy` and Tanh or ReLU, or pass its weights as a list of `Layer`."


def export_policy(
    model: Any, path: str | Path, *, name: str = "Learned", review_s: float | None = ChoosingPolicy.review_s
) -> str:
    """Gives the policy's name for a site file or `--policy`. Pass the `review_s` that the environment had.

    `model` is a PPO, A2C or DQN of Stable-Baselines3, a MaskablePPO, or a list of `Layer` that scores the actions.
    """
    path = Path(path)
    if path.suffix != ".py":
        raise InputError(path, "is not a Python file", "End its name with .py.")
    if not name.isidentifier() or keyword.iskeyword(name):
        raise InputError(name, "is not a name for a class", "Use one such as `Learned`.")
    if not (review_s is None or 0 < review_s < math.inf):
        raise InputError("review_s", f"{review_s!r} is out of range", "Give a number above zero, or None.")
    is_list = isinstance(model, Sequence) and not isinstance(model, str)
    layers = [stored(layer) for layer in _checked(model if is_list else _layers_of(model))]
    if not is_list:
        _compare(model, [restored(layer) for layer in layers])
    lines = [
        '"""A trained fogtrail policy, written by `trials.learning.export_policy`."""',
        "\nfrom edge_node.policies.learned import NetworkPolicy\n\n",
        f"class {name}(NetworkPolicy):",
        f"    version = {VERSION}",
        f"    review_s = {review_s and float(review_s)}",
        "    layers = (",
    ]
    for inputs, outputs, activation, text in layers:
        lines += ["        (", *(f"            {part}," for part in (inputs, outputs, f'"{activation}"'))]
        lines += [f'            "{part}"' for part in textwrap.wrap(text, 96)]
        lines[-1] += ",\n        ),"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("\n".join([*lines, "    )\n"]), encoding="utf-8")
    except OSError as error:
        raise InputError(path, f"cannot be written ({error.strerror})", "Name another file.") from None
    return f"{path}:{name}"


def _layers_of(model: Any) -> list[Layer]:
    """By the parts' names, so that PyTorch need not be imported."""
    policy = getattr(model, "policy", None)
    if policy is None:
        raise InputError(type(model).__name__, "is not a trained model", _USE_LAYERS)
    if getattr(model.get_vec_normalize_env(), "norm_obs", False):
        cause = "was trained on normalised observations, which a node would not have"
        raise InputError(
            "the model", cause, "Use VecNormalize(norm_obs=False): they lie from 0 to 1 already."
        )
    if hasattr(policy, "mlp_extractor"):
        parts = [*policy.mlp_extractor.policy_net, policy.action_net]
    elif hasattr(getattr(policy, "q_net", None), "q_net"):
        parts = [*policy.q_net.q_net]
    else:
        raise InputError(type(model).__name__, "has a kind of network that cannot be exported", _USE_LAYERS)
    layers: list[Layer] = []
    for part in parts:
        kind = type(part).__name__
        if kind == "Linear":
            layers.append(Layer(part.weight.tolist(), part.bias.tolist()))
        elif kind.lower() in ACTIVATIONS and layers:
            layers[-1] = layers[-1]._replace(activation=kind.lower())
        else:
            raise InputError("the model", f"has a part `{kind}`, which a node cannot run", _USE_LAYERS)
    return layers


def _checked(layers: Sequence[Any]) -> list[Layer]:
    checked, inputs = [], len(FEATURES)
    for number, given in enumerate(layers, 1):
        place = f"layer {number}"
        try:
            layer = Layer(*given)
            weights, biases = np.asarray(layer.weights, float), np.asarray(layer.biases, float)
        except (TypeError, ValueError):
            raise InputError(
                place, "is not weights and biases", "Give Layer(weights, biases, activation)."
            ) from None
        if biases.ndim != 1 or not biases.size or weights.shape != (biases.size, inputs):
            cause = f"has weights of shape {weights.shape} and biases of shape {biases.shape}"
            raise InputError(place, cause, f"Give a row of {inputs} weights, and a bias, for each output.")
        if not all((np.abs(part) <= np.finfo(np.float32).max).all() for part in (weights, biases)):
            raise InputError(
                place, "has weights that are not finite", "Train again with a lower learning rate."
            )
        if layer.activation not in ACTIVATIONS:
            raise InputError(
                place, f"has the activation {layer.activation!r}", f"Use {', '.join(ACTIVATIONS)}."
            )
        checked.append(Layer(weights.tolist(), biases.tolist(), layer.activation))
        inputs = biases.size
    if inputs != len(ACTIONS):
        raise InputError(
            "the model", f"has {inputs} outputs", f"Give it one for each of the {len(ACTIONS)} actions."
        )
    if (count := sum(len(layer.weights) * len(layer.weights[0]) for layer in checked)) > MOST_WEIGHTS:
        cause = f"has {count:,} weights, and a node's daemon runs at most {MOST_WEIGHTS:,}"
        raise InputError("the model", cause, "Train a smaller network.")
    return checked


def _compare(model: Any, layers: list[Layer]) -> None:
    """A feature extractor of the user's own, for one, would make the file choose otherwise than the model."""
    for observation in np.random.default_rng(0).random((_CHECKS, len(FEATURES)), np.float32):
        scores = evaluate(layers, observation.tolist())
        theirs = int(model.predict(observation, deterministic=True)[0])
        if scores[theirs] < scores[best_action(scores, [True] * len(ACTIONS))] - _TIE:
            raise InputError("the model", "chooses otherwise than its layers alone do", _USE_LAYERS)
