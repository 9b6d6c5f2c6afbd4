import doctest
import importlib

from tests.sources import module_names


def test_every_module_imports_and_its_examples_run():
    runs = {name: doctest.testmod(importlib.import_module(name)) for name in module_names()}
    assert sum(run.attempted for run in runs.values()) > 0
    assert [name for name, run in runs.items() if run.failed] == []
