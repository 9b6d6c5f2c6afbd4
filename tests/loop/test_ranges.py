import pytest

from verified_rl.errors import VerifiedRLError
from verified_rl.loop.ranges import Range


@pytest.mark.parametrize("given", [(-1e308, 1e308), {-1e308, 0, 1e308}])
def test_a_width_that_overflows_is_refused(given):
    with pytest.raises(VerifiedRLError, match="width of 'x' overflows"):
        Range.parse("x", given)


def test_a_wide_range_is_kept():
    assert Range.parse("x", (-8e307, 8e307)) == Range(-8e307, 8e307)
