"""Graph primitives that NumPy has no name for."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from verified_rl.graph import kinds
from verified_rl.graph.ir import Op
from verified_rl.graph.traced import Traced


def linear(weight: ArrayLike, x: Traced, bias: ArrayLike = 0.0) -> Traced:
    """`weight @ x + bias` in the precision of the vector `x`, summed in any order."""
    return _like(x, x.tracer.emit_linear(weight, bias, x.slots, single="float32" in x.kinds))


def apply(op: Op, x: Traced) -> Traced:
    """A library function, such as `Op.SIGMOID`, in the precision of `x`."""
    return _like(x, x.tracer.emit(op, x.slots, single="float32" in x.kinds))


def slack(x: Traced, *, ulps: float = 0.0, absolute: float = 0.0) -> Traced:
    """`x`, give or take `absolute` and `ulps` units in its last place.

    It covers the rounding of real code that computes the same value by other operations than the trace.
    """
    relative = ulps * float(np.finfo(np.float32 if "float32" in x.kinds else np.float64).eps)
    return _like(x, x.tracer.emit(Op.SLACK, x.slots, relative=relative, absolute=absolute))


def argmax(scores: Traced, *, tie: float = 0.0) -> Traced:
    """The index of the largest score. With `tie`, that of any score so close to the largest."""
    slot = scores.tracer.emit(Op.ARGMAX, scores.slots, absolute=tie)
    scores.tracer.domains[int(slot)] = frozenset(range(scores.size))
    return scores.tracer.values(slot.copy(), np.int64)


def less_without_fork(a: Traced, b: Any) -> Traced:
    """`a < b` for a wide vector, whose many outcomes a prover should enclose rather than follow."""
    other = a.tracer.lift(b).astype(a.dtype)
    return a.tracer.values(a.tracer.emit(Op.LT, a.slots, other.slots, forks=False), bool)


def _like(x: Traced, slots: Any) -> Traced:
    return Traced(x.tracer, slots.copy(), kinds.promote(x.kinds, floating=True))
