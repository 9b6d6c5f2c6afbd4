from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from torch import nn
from torch.nn import functional

from tests.policies.checks import assert_encloses, box, traced
from verified_rl import VerifiedRLError
from verified_rl.api import prepare
from verified_rl.policies import WithMemory

SEEN = box(3, bound=3)
CALLS = [0]


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


class RecurrentQ(nn.Module):
    """A sequence layer, whose memory is None at first."""

    def __init__(self, kind, **options):
        super().__init__()
        self.cell, self.head = kind(3, 5, **options), nn.Linear(5, 4)
        self.head.bias.data /= 10

    def forward(self, observation, memory=None):
        output, memory = self.cell(observation.unsqueeze(1), memory)
        return self.head(output[:, -1]), memory


class Celled(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.cell, self.head = kind(3, 5), nn.Linear(5, 4)

    def forward(self, observation, memory):
        if isinstance(self.cell, nn.LSTMCell):
            h, c = memory
            memory = self.cell(observation, (h, c))
            return self.head(memory[0]), memory
        memory = self.cell(observation, 0.9 * memory)
        return self.head(memory), memory


class Selective(nn.Module):
    """A selective state-space cell: the step size and the input and output maps depend on the input."""

    def __init__(self):
        super().__init__()
        self.embed, self.select, self.head = nn.Linear(3, 4), nn.Linear(4, 4 + 2 + 2), nn.Linear(4, 1)
        self.log_decay = nn.Parameter(torch.randn(4, 2))
        self.initial_memory = torch.zeros(4, 2)

    def forward(self, observation, memory):
        x = functional.silu(self.embed(observation))
        step, into, out = self.select(x).split([4, 2, 2], dim=-1)
        step = functional.softplus(step).unsqueeze(-1)
        memory = torch.exp(-step * self.log_decay.exp()) * memory + step * into[:, None] * x[..., None]
        return torch.tanh(self.head(torch.einsum("bdn,bn->bd", memory, out) + x)), memory


class Module(nn.Module):
    def __init__(self, function, **attributes):
        super().__init__()
        self.function = function
        for name, value in attributes.items():
            setattr(self, name, value)

    def forward(self, observation):
        return self.function(self, observation)


def running(module, memory, read):
    def act(observation):
        nonlocal memory
        with torch.no_grad():
            output, memory = module(torch.tensor(observation)[None], memory)
        return read(output[0].numpy())

    return act


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (nn.LSTM, {"num_layers": 2}),
        (nn.GRU, {"bias": False}),
        (nn.RNN, {"nonlinearity": "relu"}),
        (nn.RNN, {}),
    ],
)
def test_a_recurrent_q_network(kind, options):
    module = RecurrentQ(kind, batch_first=True, **options)
    actions = assert_encloses(module, SEEN, spaces.Discrete(4), real=running(module, None, np.argmax))
    assert len(set(actions)) > 1


@pytest.mark.parametrize("kind", [nn.LSTMCell, nn.GRUCell, nn.RNNCell])
def test_the_memory_of_a_lone_cell_is_found(kind):
    module, zeros = Celled(kind), torch.zeros(1, 5)
    memory = (zeros, zeros) if kind is nn.LSTMCell else zeros
    assert_encloses(module, SEEN, box(4), real=running(module, memory, np.asarray))


def test_a_selective_state_space_cell():
    module = Selective()
    assert_encloses(module, SEEN, box(1), steps=200, real=running(module, torch.zeros(1, 4, 2), np.asarray))


def test_a_given_memory_and_a_set_of_them():
    module, first = Celled(nn.GRUCell), torch.rand(1, 5)
    assert_encloses(WithMemory(module, first), SEEN, box(4), real=running(module, first, np.asarray))
    agent, _ = traced(WithMemory(module, [(-1, 1), {0, 2}, 0, 0, 0.5]), SEEN, box(4))
    assert [(each.low, each.high) for each in agent.initial_memory] == [
        (-1, 1),
        (0, 2),
        (0, 0),
        (0, 0),
        (0.5, 0.5),
    ]


@pytest.mark.parametrize(
    ("function", "actions", "real"),
    [
        (lambda self, x: x.argmax(-1), spaces.Discrete(3), np.argmax),
        (lambda self, x: x.argmax().item(), spaces.Discrete(3), np.argmax),
        (lambda self, x: x[2] > 0, spaces.Discrete(2), lambda x: x[2] > 0),
        (lambda self, x: x, spaces.Discrete(3, start=-1), lambda x: np.argmax(x) - 1),
        (lambda self, x: -x[0], box(1), lambda x: -x[:1]),
        (lambda self, x: -x[:, 0], box(1), lambda x: -x[:1]),
        (lambda self, x: (-x).detach().cpu().numpy(), box(3), lambda x: -x),
        (
            lambda self, x: torch.cat([x, -x], -1),
            spaces.MultiDiscrete([3, 3]),
            lambda x: [x.argmax(), x.argmin()],
        ),
    ],
)
def test_outputs_become_actions(function, actions, real):
    assert_encloses(Module(function), SEEN, actions, real=real)


def test_dict_and_discrete_observations():
    seen = spaces.Dict({"place": spaces.Discrete(4), "speed": box(2)})
    module = Module(lambda self, x: self.table(x["place"]) * x["speed"], table=nn.Embedding(4, 2))
    assert_encloses(
        module, seen, box(2), real=lambda x: module.table.weight.data.numpy()[x["place"]] * x["speed"]
    )


def counting(self, x):
    self.calls += 1
    return x * (self.calls > 1000)


def remembering(self, x):
    self.last, before = x, self.last
    return x - before


def ticking(self, x):
    return x * (self.clock.add_(1) > 1000)


def ticking_unseen(self, x):
    self.clock.data += 1
    return x * (self.clock > 1000)


def counting_in_an_object(self, x):
    self.timer.calls += 1
    return x * (self.timer.calls > 1000)


def counting_in_a_global(self, x):
    CALLS[0] += 1
    return x * (CALLS[0] > 1000)


class CountingInTheClass(nn.Module):
    calls = 0

    def forward(self, x):
        type(self).calls += 1
        return x * (self.calls > 1000)


def test_training_mode_is_an_assumption_where_it_matters():
    module = nn.Sequential(nn.Linear(3, 1), nn.Dropout())
    assert "training mode" in " ".join(prepare(module, gymnasium.make("Pendulum-v1")).assumptions)
    assert not prepare(module.eval(), gymnasium.make("Pendulum-v1")).assumptions


@pytest.mark.parametrize(
    ("module", "cause"),
    [
        (Module(counting, calls=0), "changes its own 'calls'"),
        (Module(remembering, last=0.0, batch_dims=1), "changes its own 'last'"),
        (Module(ticking_unseen, clock=torch.zeros(1)), "changes its own 'clock'"),
        (Module(counting_in_an_object, timer=SimpleNamespace(calls=0)), "changes its own 'timer'"),
        (Module(counting_in_a_global), "changes its own 'CALLS"),
        (CountingInTheClass(), "changes its own 'CountingInTheClass.calls'"),
        (Module(ticking, clock=torch.zeros(1)), "changes its own 'clock'"),
        (Module(lambda self, x: x + 1e-9 * torch.randn(3)), "random numbers"),
        (Module(lambda self, x: x + 1e-9 * np.random.rand()), "random numbers"),  # noqa: NPY002
        (Module(lambda self, x: functional.dropout(x, 1e-9)), "random numbers|dropout"),
        (Module(lambda self, x: x if x.sum() > 0 else -x), r"test_modules.py, line \d+.*torch.where"),
        (Module(lambda self, x: x.sort().values), "sort cannot be traced"),
        (Module(lambda self, x: torch.softmax(x, 0)), "batch_dims"),
        (Module(lambda self, x: (x, x.sum())), "return the action alone"),
        (nn.Linear(4, 3), r"does not fit.*\(3,\)"),
        (nn.Linear(3, 2), "does not fit: it returns 2 numbers"),
        (nn.Linear(3, 3).half(), "float16"),
        (nn.Sequential(nn.Linear(3, 3), nn.RReLU()), "RReLU"),
        (WithMemory(nn.Linear(3, 3), [0.0]), "does not fit"),
    ],
)
def test_what_cannot_be_followed_is_named(module, cause):
    state = torch.get_rng_state()
    with pytest.raises(VerifiedRLError, match=cause) as caught:
        traced(module, SEEN, box(3))
    assert "\n" not in str(caught.value)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("default", [False, True])
def test_an_unknown_first_memory_is_asked_for(default):
    class Leaky(nn.Module):
        def forward(self, observation, memory):
            memory = torch.ones_like(observation) if memory is None and default else memory
            return memory + observation, 0.5 * memory + observation

    with pytest.raises(VerifiedRLError, match="initial_memory"):
        traced(Leaky(), SEEN, box(3))


def test_a_bidirectional_layer_is_refused():
    module = RecurrentQ(nn.GRU, batch_first=True, bidirectional=True)
    module.head = nn.Linear(10, 4)
    with pytest.raises(VerifiedRLError, match="bidirectional"):
        traced(module, SEEN, box(4))
