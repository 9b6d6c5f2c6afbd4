"""Small systems in one line each, and an independent check of their counterexamples."""

from types import SimpleNamespace

from verified_rl.api import prepare
from verified_rl.logic.spec import parse
from verified_rl.loop.dynamics import Dynamics
from verified_rl.search.problem import Problem


def toy(step, initial, noise=None, **attributes):
    """`step(s, w)` gives the next state: a dict, or the value of x alone."""

    def stepped(self, s, action, w):
        after = step(s, w)
        return after if isinstance(after, dict) else {"x": after}

    initial = initial if isinstance(initial, dict) else {"x": initial}
    noise = noise if isinstance(noise, dict) else {} if noise is None else {"w": noise}
    return type("Toy", (Dynamics,), {"initial": initial, "noise": noise, "step": stepped, **attributes})()


def pose(dynamics, spec, policy=None, **options):
    return Problem.pose(prepare(policy, dynamics, **options), parse(spec))


def assert_is_a_run(dynamics, run):
    assert run.states[0] == run.initial
    for state, noise, following in zip(run.states, run.noise, run.states[1:], strict=False):
        assert dynamics.step(SimpleNamespace(**state), None, SimpleNamespace(**noise)) == following
    if run.loop is not None:
        assert run.loop < len(run.states) - 1
        assert (run.states[-1], run.noise[-1]) == (run.states[run.loop], run.noise[run.loop])
    if run.trap:
        assert all(run.trap.box[name][0] <= x <= run.trap.box[name][1] for name, x in run.states[-1].items())


def drift(by, start=0.0, **attributes):
    return toy(lambda s, w: s.x + by, start, **attributes)


def halving(start=0.0, noise=(-1, 1), **attributes):
    return toy(lambda s, w: 0.5 * s.x + w.w, start, noise, **attributes)
