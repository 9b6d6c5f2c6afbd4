import codecs
import math

import pytest

from verified_rl import VerifiedRLError
from verified_rl.cli.arguments import parse_arguments
from verified_rl.cli.settings import Settings

TOML = """\
# Schräglage
env = "Pendulum-v1"
timeout = 5
where = "theta + theta_dot <= 0.1"

[specs]
"aufrecht_ü" = "G[0,9] abs(theta) <= 0.5"
slow = '''
G abs(theta_dot) <= 2'''

[initial]
theta = [-0.2, "pi/4"]
theta_dot = "-1:1"
agent_0.x = 0
goal = "{0, 1}"
"""
EXPECTED = Settings(
    specs={"aufrecht_ü": "G[0,9] abs(theta) <= 0.5", "slow": "G abs(theta_dot) <= 2"},
    initial={"theta": (-0.2, math.pi / 4), "theta_dot": (-1, 1), "agent_0.x": 0, "goal": {0, 1}},
    formulas=["theta + theta_dot <= 0.1"],
    env="Pendulum-v1",
    search={"timeout": 5},
)


@pytest.fixture
def settings(tmp_path):
    def read(content, *options):
        path = tmp_path / "specs.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Settings.of(parse_arguments(["select", "folder", "--config", str(path), *options]))

    return read


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_every_unicode_form_reads_the_same(settings, encoding, mark, ending):
    assert settings((mark + TOML.replace("\n", ending)).encode(encoding)) == EXPECTED


@pytest.mark.parametrize(
    "content", [TOML.encode("cp1252"), TOML.encode() + b"# 30\xb0"], ids=["whole", "mixed"]
)
def test_a_code_page_is_not_guessed_in_silence(settings, content):
    with pytest.warns(UserWarning, match="Windows-1252; if 'aufrecht_ü' is wrong"):
        assert settings(content) == EXPECTED


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("comment", "encoding"), [("表示、ソ", "shift_jis"), ("угол", "cp1251"), ("ÅÇ", "mac_roman")]
)
def test_comments_may_be_in_any_code_page(settings, comment, encoding):
    assert settings(f'spec = "G x < 1" # {comment}\n'.encode(encoding)).specs == {"spec": "G x < 1"}


def test_options_win_over_the_file(settings):
    read = settings(
        TOML, "--spec", "low=x <= 1", "--spec", "x >= 0", "--initial", "theta=0", "--timeout", "2"
    )
    assert read.specs == {"low": "x <= 1", "spec_1": "x >= 0"}
    assert read.initial == EXPECTED.initial | {"theta": 0}
    assert read.search == {"timeout": 2}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("timout = 1", "'timout' is unknown; use timeout$"),
        ('timeout = "1"', "give a number"),
        ("workers = true", "give a whole number"),
        ("[specs]\na = “G x < 1”", "line 2.*straight quotes"),
        ("[specs]\ntimeout = 1", r"move it above \[specs\]"),
        ("[specs]\na = 'G x <'", "in 'a'.*column"),
        ("[initial]\nx = '0,5'", "cannot read '0,5'"),
        ("spec = 'x < 1'\nspecs = ['x < 2']", "twice"),
        (codecs.BOM_UTF16_LE + b"abc", "damaged"),
        (b"PK\x03\x04\0\0\xff", "not text"),
    ],
)
def test_a_bad_file_is_explained(settings, content, message):
    with pytest.raises(VerifiedRLError, match=message):
        settings(content)


def test_a_code_page_that_breaks_the_syntax_is_named(settings):
    with pytest.raises(VerifiedRLError, match="save it as UTF-8"):
        settings('[specs]\n"表" = "x < 1"\n'.encode("cp932"))
