import ast
import shutil
from pathlib import Path

import pytest

from streamsketch._linalg.kernels import compile as policy

FOLDER = Path(policy.__file__).parent


def helpers_of(path):
    package = policy.__name__.rpartition(".")[0]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module == package:
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module.startswith(package):
            yield node.module.rpartition(".")[2]


@pytest.fixture
def copied(tmp_path, monkeypatch):
    folder = shutil.copytree(FOLDER, tmp_path / "kernels", ignore=shutil.ignore_patterns("__py*"))
    monkeypatch.setattr(policy, "__file__", str(folder / "compile.py"))
    yield folder
    policy._sources_stamp.cache_clear()


def test_editing_a_helper_outdates_the_compiled_code_of_each_kernel_that_imports_it(copied):
    pairs = [(path.stem, helper) for path in copied.glob("*.py") for helper in helpers_of(path)]
    assert ("sweep", "simd") in pairs
    for kernel, helper in pairs:
        before = policy._sources_stamp(kernel)
        with open(copied / f"{helper}.py", "a") as source:
            source.write("# Edited.\n")
        policy._sources_stamp.cache_clear()
        assert policy._sources_stamp(kernel) != before, (kernel, helper)
