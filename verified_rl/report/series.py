"""A stored run's values, by the names that specs use."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np

from verified_rl.loop.parts import SOLE_AGENT
from verified_rl.loop.system import action_signals
from verified_rl.result import Counterexample


def series_of(run: Counterexample | None) -> dict[str, list[float]]:
    """Each variable and each entry of an action, step by step."""
    if run is None:
        return {}
    rows = list(run.states)
    for action in run.actions:
        rows += [action_signals(agent, np.asarray(own)) for agent, own in by_agent(action).items()]
    series = defaultdict(list)
    for row in rows:
        for name, value in row.items():
            series[name].append(float(value))
    return series


def by_agent(action: Any) -> dict[str, Any]:
    actions = action if isinstance(action, dict) else {SOLE_AGENT: action}
    return {agent: own for agent, own in actions.items() if own is not None}
