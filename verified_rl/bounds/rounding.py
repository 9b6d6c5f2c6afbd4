"""How far the real program's arithmetic may stray from that of the real numbers."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from verified_rl.arrays import Floats
from verified_rl.compiled import kernel
from verified_rl.graph.ir import Node, Op

UNIT64 = 2.0**-53
UNIT32 = 2.0**-24
TINY64 = 1e-140  # far above any underflow, and its square is still a normal number
TINY32 = 2.0**-126  # covers flushing to zero
LARGEST64 = 1e140  # anything larger counts as an overflow
LARGEST32 = 1e38

ASSUMPTION = (
    "arithmetic follows IEEE 754, and library functions such as tanh are accurate to "
    "5e-7 * (1 + |value|) in float32 (erf: 1e-6) and 2e-15 * (1 + |value|) in float64"
)


@kernel
def error_model(op: int, single: bool, terms: int) -> tuple[float, float]:
    """(relative, absolute): an operation errs by at most `relative * magnitude + absolute`.

    The magnitude is that of the exact result; for a LINEAR of so many `terms`, the sum of theirs.
    """
    unit, tiny = (UNIT32, TINY32) if single or op == Op.ROUND32 else (UNIT64, TINY64)
    if op == Op.LINEAR:
        growth = (terms + 2) * unit
        return growth / (1 - growth) if growth < 0.5 else np.inf, 2 * (terms + 2) * tiny
    if Op.ADD.value <= op <= Op.ROUND32.value:
        return unit, tiny
    if op < Op.SQRT.value:
        return 0.0, 0.0
    relative = 2.0**-21 if single else 2.0**-49
    if op == Op.SQRT or op == Op.EXP or (not single and Op.LOG.value <= op <= Op.COS.value):
        return relative, tiny
    return relative, 2 * relative if op == Op.ERF else relative


def node_error(node: Node, magnitude: ArrayLike) -> Floats:
    """The most by which each output of `node` differs from the exact operation on its inputs.

    `magnitude` bounds the outputs' absolute values; for LINEAR, the inputs'.
    """
    size = np.asarray(magnitude, dtype=np.float64)
    if node.op == Op.SLACK:
        relative, absolute = node.relative, node.absolute
    else:
        relative, absolute = error_model(
            int(node.op), bool(node.single), len(node.args[0]) if node.args else 0
        )
    if node.weight is not None and node.bias is not None:
        size = np.abs(node.weight) @ size + np.abs(node.bias)
    return (relative * size + absolute) * (1 + 1e-6) if relative else np.full(size.shape, absolute)
