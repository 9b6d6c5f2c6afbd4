"""Runs the examples in README.md and docs/, page by page, and checks their links.

- A page's `python` blocks share one namespace, in a scratch folder with `tests/checkpoints/` and `examples/`.
  `learn` stops after one short rollout. `pycon` blocks are doctests.
- In `sh` blocks, the lines that start with `verified-rl` are run.
- A `text` block right after a block is its output: the verdicts that it shows must be printed.
- A block whose first line is `# name.py` or `# name.toml` is written to that file.
- `<!-- not run: why -->` on the line before a block skips it.
"""

import doctest
import re
import shlex
import shutil
import sys
import textwrap
import types
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.sources import ROOT
from verified_rl.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(
    r"^(?P<skip> *<!-- not run: .+ -->\n+)? *```(?P<kind>\w*)\n(?P<code>(?:.*\n)*?) *```$", re.M
)
VERDICT = re.compile(r"^(?:HOLDS|VIOLATED|UNKNOWN|REPRODUCED): .*", re.M)
ROLLOUT = 32
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


class Block(NamedTuple):
    kind: str
    code: str
    line: int
    skipped: bool
    output: str


def blocks(text):
    found = list(FENCE.finditer(text))
    for block, after in zip(found, [*found[1:], None], strict=False):
        shown = after and after["kind"] == "text" and not text[block.end() : after.start()].strip()
        line = text.count("\n", 0, block.start("code"))
        output = textwrap.dedent(after["code"]) if shown else ""
        yield Block(block["kind"], textwrap.dedent(block["code"]), line, bool(block["skip"]), output)


def run_commands(script, capsys):
    printed = ""
    for line in script.replace("\\\n", " ").splitlines():
        if command := re.match(r"(?:\.venv/bin/)?verified-rl (.*)", line):
            words = shlex.split(command[1], comments=True)
            words, target = (words[:-2], words[-1]) if words[-2:-1] == [">"] else (words, None)
            status, streams = main(words), capsys.readouterr()
            assert status != 2, f"{line}\n{streams.err}"
            printed += streams.out
            if target:
                Path(target).write_text(streams.out)
    print(printed)


def run_block(block, page, namespace, capsys):
    program = block.kind == "python" and compile("\n" * block.line + block.code, str(page), "exec")
    if block.skipped:
        return
    if named := re.match(r"# ([\w-]+\.(?:py|toml))\n", block.code):
        Path(named[1]).write_text(block.code)
    elif program:
        exec(program, namespace)
    elif block.kind == "pycon":
        test = doctest.DocTestParser().get_doctest(block.code, namespace, page.name, str(page), block.line)
        runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
        assert runner.run(test, clear_globs=False).failed == 0
        namespace.update(test.globs)
    elif block.kind in ("sh", "bash"):
        run_commands(block.code, capsys)
    printed = VERDICT.findall(capsys.readouterr().out)
    for verdict in VERDICT.findall(block.output):
        assert verdict in printed, (
            f"the output shown after line {block.line} of {page.name} is not what is printed"
        )


@pytest.fixture
def short_training(monkeypatch):
    from stable_baselines3.common.base_class import BaseAlgorithm

    set_up = BaseAlgorithm._setup_learn

    def briefly(model, total_timesteps, *arguments, **keywords):
        if getattr(model, "n_steps", 0) > ROLLOUT:
            model.n_steps = ROLLOUT
            model._setup_model()
        return set_up(model, min(total_timesteps, ROLLOUT), *arguments, **keywords)

    monkeypatch.setattr(BaseAlgorithm, "_setup_learn", briefly)


@pytest.fixture
def scratch_folder(tmp_path, monkeypatch):
    for folder in ("tests/checkpoints", "examples"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    yield
    for script in tmp_path.glob("*.py"):
        sys.modules.pop(script.stem, None)


@each_page
def test_examples_run(page, scratch_folder, short_training, monkeypatch, capsys):
    module = types.ModuleType(f"page_{page.stem}")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    for block in blocks(page.read_text()):
        run_block(block, page, vars(module), capsys)


@each_page
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text()))
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


def test_a_wrong_output_is_noticed(capsys):
    (block, _) = blocks('```python\nprint("VIOLATED: G x")\n```\n\n```text\nHOLDS: G x\n```\n')
    with pytest.raises(AssertionError, match="not what is printed"):
        run_block(block, PAGES[0], {}, capsys)
