"""A small feed-forward network in plain Python, and the text in which a policy file keeps its weights."""

import base64
import math
import struct
from collections.abc import Callable, Sequence
from operator import mul
from typing import NamedTuple

ACTIVATIONS: dict[str, Callable[[float], float]] = {
    "tanh": math.tanh,
    "relu": lambda value: max(0.0, value),
    "linear": float,
}


class Layer(NamedTuple):
    """`weights` has a row for each output."""

    weights: Sequence[Sequence[float]]
    biases: Sequence[float]
    activation: str = "linear"


# Inputs, outputs, the activation, and the weights and then the biases as little-endian 32-bit floats in base64.
StoredLayer = tuple[int, int, str, str]


def evaluate(layers: Sequence[Layer], values: Sequence[float]) -> Sequence[float]:
    for weights, biases, activation in layers:
        activate = ACTIVATIONS[activation]
        values = [
            activate(sum(map(mul, row, values), bias)) for row, bias in zip(weights, biases, strict=True)
        ]
    return values


def best_action(scores: Sequence[float], mask: Sequence[bool]) -> int:
    return max((action for action, is_allowed in enumerate(mask) if is_allowed), key=scores.__getitem__)


def stored(layer: Layer) -> StoredLayer:
    numbers = [*(weight for row in layer.weights for weight in row), *layer.biases]
    text = base64.b64encode(struct.pack(f"<{len(numbers)}f", *numbers)).decode()
    return len(layer.weights[0]), len(layer.biases), layer.activation, text


def restored(layer: StoredLayer) -> Layer:
    """Raises ValueError if it is damaged."""
    inputs, outputs, activation, text = layer
    data, count = base64.b64decode(text), (inputs + 1) * outputs
    if len(data) != 4 * count or activation not in ACTIVATIONS:
        raise ValueError(f"a layer is not {inputs} by {outputs} weights with one of {', '.join(ACTIVATIONS)}")
    numbers = struct.unpack(f"<{count}f", data)
    rows = [numbers[start : start + inputs] for start in range(0, inputs * outputs, inputs)]
    return Layer(rows, numbers[inputs * outputs :], activation)
