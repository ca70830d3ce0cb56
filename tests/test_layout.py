"""The limits on the package's shape that import-linter does not check."""

import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "streamsketch"


def test_there_are_at_most_eight_layers_and_two_loose_modules():
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]
    assert len(contracts["contracts"][0]["layers"]) <= 8
    assert len({path.stem for path in PACKAGE.glob("*.py")} - {"__init__", "__main__"}) <= 2


def test_no_folder_has_more_than_twenty_files():
    folders = [path.parent for path in PACKAGE.rglob("__init__.py")]
    folders += {path.parent for path in (ROOT / "tests").rglob("*.py")}
    assert [folder for folder in folders if len(list(folder.glob("*.py"))) > 20] == []


def test_each_layer_has_a_folder_of_tests():
    layers = {path.parent.name.lstrip("_") for path in PACKAGE.glob("*/__init__.py")}
    assert layers <= {path.name for path in (ROOT / "tests").iterdir()}
