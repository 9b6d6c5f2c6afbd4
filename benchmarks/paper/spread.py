"""The paper's Simple Spread experiment: does agent 0 keep coming to a landmark, and does it stay on one?"""

from __future__ import annotations

from pathlib import Path

from mpe2 import simple_spread_v4

import verified_rl as vrl
from benchmarks import harness
from benchmarks.paper.spread_agents import fixed_landmarks, mean_return, on_a_landmark, stored_agents

COUNTS = (2, 4)
FORMULAS = ("G[0,{t}] F[0,{t}] {p}", "F[0,{t}] G[0,{t}] {p}")
HORIZONS = range(10)


def spec(formula: str, count: int, horizon: int) -> str:
    return formula.format(t=horizon, p=on_a_landmark("agent_0", count, "dist1", 0.1))


def measure(shared: Path) -> str:
    """The paper's 40 instances of Simple Spread."""
    columns, returns = {}, []
    for count in COUNTS:
        model, env = stored_agents(count), simple_spread_v4.parallel_env(N=count)
        returns.append(
            f"{mean_return(model, count):.1f} for N = {count} ({mean_return(None, count):.1f} standing still)"
        )
        for formula in FORMULAS:
            results = [
                vrl.verify(model, env, spec(formula, count, t), initial=fixed_landmarks(count), timeout=10)
                for t in HORIZONS
            ]
            label = f"N = {count}, `{formula.format(t='t', p='p')}`"
            columns[label] = [f"{each.verdict}, {each.seconds:.2f} s" for each in results]
    method = (
        "p is that agent 0 is within 0.1 of some landmark in the 1-norm. Every agent starts anywhere in "
        "[-1, 1]², and the landmarks are the paper's. The agents share two ReLU RNN layers of width 8, "
        "trained by RecurrentPPO where the paper has recurrent DQN; they see mpe2's own observation, "
        f"velocity included. An agent's mean return is {' and '.join(returns)}. Times include tracing and "
        "the replay in mpe2."
    )
    return f"{method}\n\n{harness.table(['t', *columns], zip(HORIZONS, *columns.values(), strict=True))}"


if __name__ == "__main__":
    harness.main(measure)
