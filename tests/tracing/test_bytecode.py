import contextlib
import difflib
import textwrap
import traceback
from types import FunctionType

import pytest

from verified_rl.tracing.bytecode import Filter, with_filters


def filtered(function, seen):
    note = Filter(lambda value: seen.append(value) or value)
    code = with_filters(
        function.__code__,
        lambda each, following: (
            note if each.opname == "CONTAINS_OP" else None,
            note if each.opname in ("CALL", "BINARY_OP", "BUILD_STRING") else None,
        ),
    )
    return FunctionType(code, function.__globals__, None, function.__defaults__, function.__closure__)


def winding(count):
    log = []
    while count > -3:
        count -= 1
        try:
            with contextlib.suppress(KeyError):
                log.append(f"{count}: {12 // count} { ({1: 'a', 2: 'b'}[count]) }")
        except ZeroDivisionError as error:
            log.append(type(error).__name__)
            continue
        finally:
            log.append(sum(each * 2 for each in range(count) if each not in (1, 3)))
    return log


@pytest.mark.parametrize(
    ("function", "args"),
    [
        (winding, (5,)),
        (difflib.unified_diff, (list("abcdefghijkl"), list("abxdefghijl"))),
        (difflib._mdiff, (["one two", "three"], ["one too", "four"], 1)),
        (textwrap.dedent, ("   a\n    b\n  \tc",)),
    ],
)
def test_filtered_code_gives_the_same(function, args):
    seen = []
    changed = filtered(function, seen)
    for _ in range(20):  # the interpreter specialises code that is run often
        assert list(changed(*args)) == list(function(*args))
    assert seen


def test_an_error_keeps_its_line():
    lines = []
    for function in (winding, filtered(winding, [])):
        with pytest.raises(TypeError) as caught:
            function(2.5)
        lines.append(traceback.extract_tb(caught.tb)[-1].lineno)
    assert lines[0] == lines[1]
