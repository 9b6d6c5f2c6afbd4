"""The checkpoint with the best reward breaks a spec, and an earlier one is proven.

Reward grows as the policy learns to snap the pendulum upright, which drives the motor to its limit.
"""

import sys
import tempfile

from demo import SPEC, make_env, make_model
from stable_baselines3.common.callbacks import CheckpointCallback
from verified_rl.callbacks import rank_checkpoints

SPECS = {"upright": SPEC, "unsaturated": "G[0,100] abs(action) <= 1.95"}


def main():
    with tempfile.TemporaryDirectory() as folder:
        model = make_model()
        model.learn(30_000, CheckpointCallback(save_freq=2_000 // model.n_envs, save_path=folder))
        standings = rank_checkpoints(folder, make_env(), SPECS, priorities=["upright"], budget=50_000)

    print(f"{'timesteps':>9}  {'reward':>8}  " + "".join(f"{name:<18}" for name in SPECS))
    for each in standings:
        verdicts = [f"{result.verdict} {int(100 * result.proven_share)}%" for result in each.results.values()]
        print(f"{each.timesteps:>9,}  {each.reward:>8.3f}  " + "".join(f"{text:<18}" for text in verdicts))

    selected, richest = standings[0], max(standings, key=lambda each: each.reward)
    print(f"\nThe best reward is at {richest.timesteps:,} timesteps:\n{richest.results['unsaturated']}")
    print(f"\nSelected is the checkpoint at {selected.timesteps:,}:\n{selected.results['unsaturated']}")
    return 0 if selected.proven else 1


if __name__ == "__main__":
    sys.exit(main())
