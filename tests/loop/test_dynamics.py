import numpy as np
import pytest
from gymnasium import spaces

from verified_rl import Dynamics, Verdict, VerifiedRLError, verify
from verified_rl.api import prepare


def system(step, **attributes):
    return type("Own", (Dynamics,), {"initial": {"x": (0, 1)}, "step": step, **attributes})()


def test_noise_from_a_set_takes_no_value_between():
    walk = system(lambda self, s, a, w: {"x": s.x + w.move}, initial={"x": 0}, noise={"move": {-1, 1}})
    assert verify(None, walk, "X abs(x) >= 0.9").verdict is Verdict.HOLDS
    result = verify(None, walk, "G[0,3] x < 2.5")
    assert [state["x"] for state in result.counterexample.states] == [0, 1, 2, 3]
    assert not result.counterexample.replayed


def test_the_state_stands_still_once_terminated():
    rising = system(lambda self, s, a, w: {"x": s.x + 1}, terminated=lambda self, s: s.x > 2 or s.x < -5)
    assert verify(None, rising, "X[3] terminated & G[0,9] x <= 3.01").verdict is Verdict.HOLDS


def test_observe_may_take_the_noise():
    follower = system(
        lambda self, s, a, w: {"x": a[0]},
        noise={"error": (-0.1, 0.1)},
        observe=lambda self, s, w: [s.x + w.error],
    )
    assert verify(lambda seen: seen, follower, "X x <= 1.11").verdict is Verdict.HOLDS
    assert verify(lambda seen: seen, follower, "X x <= 1.09").verdict is Verdict.VIOLATED


def test_several_agents_one_of_them_free():
    class Chase(Dynamics):
        initial = {"a.x": 0.0, "b.x": 1.0}
        action_space = dict.fromkeys("ab", spaces.Box(-1, 1, (1,)))

        def observe(self, s):
            return {"a": [s.b.x - s.a.x], "b": [s["b.x"]]}

        def step(self, s, action, w):
            return {"a.x": s.a.x + action["a"][0], "b.x": s.b.x + 0.1 * action["b"][0]}

    policies = {"a": lambda gap: np.clip(gap, -1, 1), "b": None}
    assert verify(policies, Chase(), "G[1,4] abs(a.x - b.x) <= 0.11").verdict is Verdict.HOLDS
    assert verify(policies, Chase(), "G[1,4] abs(a.x - b.x) <= 0.09").verdict is Verdict.VIOLATED


def test_the_plant_keeps_a_copy():
    scaled = system(lambda self, s, a, w: {"x": self.gain * s.x}, state_space={"x": (0, 2)})
    scaled.gain = 2.0
    plant = prepare(None, scaled).plant
    scaled.gain = 3.0
    assert plant.step({"x": np.float64(1)}, {}, {})[0] == {"x": 2.0}
    assert plant.state_space["x"].high == 2


@pytest.mark.parametrize(
    ("dynamics", "words"),
    [
        (system(lambda self, s, a, w: {}), "leaves out 'x'"),
        (system(lambda self, s, a, w: {"x": 0, "y": 0}), "'y', which is unknown"),
        (system(lambda self, s, a, w: {"x": s.y}), "'y' is unknown; the names are x"),
        (system(lambda self, s, a, w: [s.x]), "must return a dict"),
        (system(lambda self, s, a, w: {"x": [s.x, s.x]}), "one number"),
        (system(lambda self, s, a, w: {"x": a[0]}), "give a policy"),
        (system(lambda self, s, a, w: {"x": np.random.rand()}), "random numbers"),  # noqa: NPY002
        (system(Dynamics.step), "has no step"),
        (system(Dynamics.step, initial={}), "has no state"),
        (system(Dynamics.step, initial={"terminated": 0}), "taken"),
        (system(Dynamics.step, noise={"w": (0, np.inf)}), "not finite"),
        (system(Dynamics.step, noise=[1]), "must be a dict"),
        (Dynamics, "give an instance"),
    ],
)
def test_bad_systems(dynamics, words):
    with pytest.raises(VerifiedRLError, match=words):
        prepare(None, dynamics)
