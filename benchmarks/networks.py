"""Reads the ReLU networks of the public closed-loop benchmarks."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np

_ACTIVATIONS = {"relu": lambda z: np.maximum(z, 0), "linear": lambda z: z}


class Network:
    """Takes a vector, plain or traced, or a matrix with one input in each column."""

    def __init__(self, path: Path) -> None:
        layers = json.loads(path.read_text())["layers"]
        self._layers = [(np.array(x["weight"]), np.array(x["bias"]), x["activation"]) for x in layers]

    def __call__(self, x: Any) -> Any:
        for weight, bias, activation in self._layers:
            x = _ACTIVATIONS[activation](((weight @ x).T + bias).T)
        return x
