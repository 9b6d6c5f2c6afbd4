"""Text made from the state may be shown and stored, but a trace must not guess what it says."""

import logging
from dataclasses import dataclass

import numpy as np
import pytest
from gymnasium.spaces import Discrete

from tests.envs.matching import OpenLoop, assert_inside
from tests.envs.test_hidden_effects import Walk, modelled, policy, real
from verified_rl.api import prepare
from verified_rl.errors import UnsupportedError

NAMES = np.array(["7", "8"])


@dataclass
class Cell:
    column: int


def walk_with(test):
    class Tests(Walk):
        def extra(self):
            return 5.0 if test(int(self.x)) else 0.0

    return Tests()


def label(n):
    return f"cell {n}"


def forgiving(n):
    try:
        return label(n) == "cell 7"
    except Exception:
        return False


def matching(n):
    match label(n):
        case "cell 7":
            return True


READINGS = {
    "str": lambda n: str(n) == "7",
    "reversed": lambda n: "7,0" != f"{n},0",  # noqa: SIM300
    "format": lambda n: format(n / 2, ".1f") == "3.5",
    "method": lambda n: "{},{}".format(n, 0) == "7,0",  # noqa: UP032
    "percent": lambda n: "<%s>" % n == "<7>",  # noqa: UP031
    "sum": lambda n: "c" + str(n) in ["c7", "c8"],
    "join": lambda n: ",".join(map(str, (n, 0))) in ("7,0",),
    "tuple": lambda n: str((n, 0)) == "(7, 0)",
    "object": lambda n: str(Cell(n)) == "Cell(column=7)",
    "literal dict": lambda n: {"7,0": True}.get(f"{n},0"),
    "literal set": lambda n: f"{n}!" in {"7!", "8!"},
    "inside a key": lambda n: (f"{n}!", 0) in {("7!", 0): 1},
    "index": lambda n: ["cell 7"].count(label(n)),
    "two texts": lambda n: label(n) == label(14 - n),
    "substring": lambda n: str(n) in "789",
    "find": lambda n: "789".find(str(n)) >= 0,
    "holds": lambda n: "7" in label(n),
    "ending": lambda n: label(n).upper().endswith("7"),
    "slice": lambda n: label(n)[6:],
    "length": lambda n: len(label(n)) > 6,
    "order": lambda n: label(n) > "cell 6",
    "mapped": lambda n: "7!" in list(map("{}!".format, [n])),
    "array": lambda n: (NAMES == str(n)).any(),  # noqa: SIM300
    "caught": forgiving,
    "match": matching,
    "no source": eval("lambda n: f'{n},0' == '7,0'"),
}


class ReadsLater(Walk):
    def begin(self):
        self.cell = label(int(self.np_random.uniform(0, 9)))

    def extra(self):
        return 5.0 if self.cell == "cell 7" else 0.0


@pytest.mark.parametrize("name", [*READINGS, "later"])
def test_reading_it_is_refused(name):
    with pytest.raises(UnsupportedError, match="text made from the state") as caught:
        prepare(policy, walk_with(READINGS[name]) if name in READINGS else ReadsLater())
    assert "\n" not in str(caught.value)


class Chats(Walk):
    def __init__(self):
        self.lines, self.mode, self.goal = [], "far-east", np.array([1, 2])

    def begin(self):
        self.status = f"start at {self.x}"

    def describe(self):
        return f"left {self.x:.1f}" if self.x < 3 else f"right {self.x!r:>9}"

    def step(self, action):
        seen, *rest, _ = super().step(action)
        self.status = self.describe()
        self.lines.append(self.status)
        if self.x > 1000:
            raise ValueError(f"lost at {self.x}")
        if self.status:
            print(
                self.status.upper().ljust(20) + " | ".join(f"{each:.2f}" for each in seen), Cell(self.x), self
            )
        logging.getLogger(__name__).debug("at %s: %s", self.x, str(seen)[:20])
        try:
            self.x += {"west": 1.0}[self.mode]
        except KeyError:
            self.x += 2.0 if "east" in self.mode and self.mode.split("-")[0] == "far" else 0.0
        self.x += 3.0 if str(self.goal) == "[1 2]" else 0.0
        return self.seen(), *rest, {"status": self.status, "where": f"x={self.x}"}


class ChatsAtEveryTurn(Walk):
    """It has so many paths that they are joined after each `if`."""

    def step(self, action):
        note = f"from {self.x}"
        for wall in range(9):
            if np.sin(self.x + wall) > 0.1:
                self.x += 0.01
                note = f"{note}, past {wall} at {self.x:.2f}"
        return *super().step(action)[:4], {"note": note}


@pytest.mark.parametrize("make", [Chats, ChatsAtEveryTurn])
def test_showing_it_changes_nothing(make):
    assert modelled(make()) == pytest.approx([real(make())] * 2, abs=1e-3)


def test_a_number_with_few_values_gives_its_true_text():
    class Moves(Walk):
        action_space = Discrete(3)

        def step(self, action):
            self.x += {"move 1": 4.0}.get(f"move {action}", 1.0)
            return self.seen(), 0.0, False, False, {f"took_{action}": 1}

    model = OpenLoop(Moves())
    for action, after in enumerate([1.0, 4.0, 1.0]):
        assert_inside(after, model.bounds((np.zeros(1), np.zeros(1)), action)["next"], 1e-9)
