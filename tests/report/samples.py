"""Results and logs made by hand, so that the right picture of each is known."""

from dataclasses import replace

from verified_rl import Counterexample, Result, Verdict
from verified_rl.result import Cell
from verified_rl.storage import append_record

INITIAL = {"x": (0.0, 1.0), "v": (-1.0, 1.0)}
HOLDS = Result(
    Verdict.HOLDS,
    "G[0,3] (abs(x) <= 2)",
    "affine",
    0.01,
    assumptions=("tanh is accurate",),
    proven_share=1.0,
    initial=INITIAL,
    tube={"x": [(0.0, 1.0), (0.0, 0.5), (-0.1, 0.3), (-0.1, 0.1)], "v": [(-1.0, 1.0)] * 4},
)
RUN = Counterexample(
    {"x": 0.9, "v": 0.8},
    [{"x": 0.9, "v": 0.8}, {"x": 1.7, "v": 0.8}, {"x": 2.5, "v": 0.8}],
    [[0.1], [0.2]],
    [{}, {}, {}],
    replayed=True,
)
VIOLATED = replace(
    HOLDS,
    verdict=Verdict.VIOLATED,
    method="falsification",
    proven_share=0.5,
    proven_horizon=0,
    counterexample=RUN,
    cells=(
        Cell({"x": (0.0, 0.5), "v": (-1.0, 1.0)}, Verdict.HOLDS),
        Cell({"x": (0.5, 1.0), "v": (-1.0, 0.0)}, Verdict.UNKNOWN),
        Cell({"x": (0.5, 1.0), "v": (0.0, 1.0)}, Verdict.VIOLATED),
    ),
)
UNKNOWN = Result(Verdict.UNKNOWN, HOLDS.spec, "auto", 1.0, "the time ran out", initial=INITIAL)


def write_log(folder, names=("safe",)):
    """Four rounds: the third is the best, and the last has the highest reward."""
    rounds = [(VIOLATED, -9.0, "It came first."), (UNKNOWN, -5.0, "It is not violated.")]
    rounds += [(HOLDS, -3.0, "It has more specs proven: 1 against 0."), (VIOLATED, -1.0, "")]
    for number, (result, reward, why) in enumerate(rounds, 1):
        for name in names:
            facts = {
                "timesteps": 1000 * number,
                "round": number,
                "reward": reward,
                "best": bool(why),
                "why": why,
            }
            append_record(folder / "verifications.jsonl", {"name": name, **facts, **result.to_dict()})
    return folder
