"""The README and the manual: snippets run, links resolve, and the reference is complete.

A page's snippets run top to bottom in a folder of their own. `<!-- needs: X -->` above a snippet
asks for the demo's files, a broker, Dask or Spark. Every server is on 127.0.0.1.
"""

import contextlib
import importlib
import importlib.util
import inspect
import io
import os
import pkgutil
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import streamsketch
from examples import datasets
from streamsketch._cli import main
from streamsketch._cli.app import app
from tests.kafka.conftest import mock_broker  # noqa: F401

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"^(?:<!-- needs: (\w+) -->\n)?```(\S*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
BROKER = "localhost:9092"
ENGINES = ("dask", "spark")


class Snippet(NamedTuple):
    needs: str
    language: str
    code: str


def snippets(page):
    """Python blocks, and the shell lines that call streamsketch."""
    for needs, language, code in FENCE.findall(page.read_text()):
        if language == "python":
            yield Snippet(needs, language, code)
        elif language in ("sh", "console"):
            for line in re.findall(r"^(?:\$ )?((?:.*\| )?streamsketch .*)", code, re.MULTILINE):
                yield Snippet(needs, "sh", line)


def runs():
    """Each page without its engines, and then once for each engine that it uses."""
    for page in PAGES:
        if needs := {snippet.needs for snippet in snippets(page)}:
            yield pytest.param(page, "", id=page.stem)
            for engine in sorted(needs.intersection(ENGINES)):
                yield pytest.param(page, engine, id=f"{page.stem}-{engine}")


def stays_local(snippet):
    """Whether it names no URI, and no broker but the one that the test replaces."""
    code = snippet.code.replace(BROKER, "") if snippet.needs == "kafka" else snippet.code
    return not re.search(r"://|[a-z]:\d{4,5}\b", code)


@pytest.fixture(scope="module")
def demo_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    datasets.write_shards(datasets.mnist(), folder / "mnist")
    datasets.write_shards(datasets.flights(), folder / "flights")
    return folder


@pytest.fixture(scope="module")
def broker_address(mock_broker):  # noqa: F811
    rows = np.random.default_rng(0).standard_normal((200, 6)).tolist()
    messages = [dict(zip("abcdef", row, strict=True)) for row in rows]
    mock_broker.send(mock_broker.topic("events"), messages)
    return mock_broker.address


def require_spark():
    has_java = shutil.which("java") or "JAVA_HOME" in os.environ
    if not (importlib.util.find_spec("pyspark") and has_java):
        stop = pytest.fail if os.environ.get("STREAMSKETCH_REQUIRE_SPARK") else pytest.skip
        stop("needs Java and the extra spark")


def run_process(command):
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    environment = os.environ | {"PATH": path}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr


def run_command(line):
    if "| streamsketch" in line:
        run_process(["sh", "-c", line])
        return
    with pytest.raises(SystemExit) as exit:
        main(shlex.split(line, comments=True)[1:])
    assert not exit.value.code, line


@pytest.mark.parametrize(("page", "engine"), list(runs()))
def test_the_snippets_run(page, engine, request, tmp_path, monkeypatch):
    chosen = [each for each in snippets(page) if each.needs == engine or each.needs not in ENGINES]
    assert all(map(stays_local, chosen))
    needs = {snippet.needs for snippet in chosen}
    assert needs <= {"", "demo", "kafka", *ENGINES}
    if engine == "spark":
        require_spark()
    if "demo" in needs:
        shutil.copytree(request.getfixturevalue("demo_files"), tmp_path, dirs_exist_ok=True)
    if "kafka" in needs:
        address = request.getfixturevalue("broker_address")
        chosen = [each._replace(code=each.code.replace(BROKER, address)) for each in chosen]
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")

    if any('"__main__"' in snippet.code for snippet in chosen):
        # Worker processes import the main module, so it has to be a file.
        assert {snippet.language for snippet in chosen} == {"python"}
        Path("page.py").write_text("\n".join(snippet.code for snippet in chosen))
        run_process([sys.executable, "page.py"])
        return
    names = {"__name__": page.stem}
    for snippet in chosen:
        if snippet.language == "python":
            exec(compile(snippet.code, f"<a snippet of {page.name}>", "exec"), names)
        else:
            run_command(snippet.code)


def test_the_readme_shows_what_its_example_prints():
    blocks = {language: code for _, language, code in FENCE.findall(PAGES[0].read_text())}
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(blocks["python"], {})
    assert printed.getvalue() == blocks["text"]


def test_a_failing_command_is_noticed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(AssertionError, match="absent.sketch"):
        run_command("streamsketch info absent.sketch")


def prose(page):
    return FENCE.sub("", page.read_text())


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    """Each relative link's file and anchor."""
    for target in re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`]*`", "", prose(page))):
        if "://" not in target:
            path, _, anchor = target.partition("#")
            yield (page.parent / path).resolve() if path else page, anchor


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_relative_links_resolve(page):
    for path, anchor in links(page):
        assert path.exists()
        assert not anchor or anchor in anchors(path), path


def test_the_readme_links_to_every_page():
    assert {page.resolve() for page in PAGES[1:]} <= {path for path, _ in links(PAGES[0])}


def test_every_command_is_in_the_table_of_commands():
    page = (ROOT / "docs/reference/cli.md").read_text()
    listed = re.findall(r"^\| `(\w+)", page, re.MULTILINE)
    assert {each.name or each.callback.__name__ for each in app.registered_commands} <= set(listed)


def test_every_top_level_module_is_in_the_layout_table():
    layout = (ROOT / "docs/extending/architecture.md").read_text().partition("## Layout")[2]
    places = "".join(re.findall(r"^\|(.*?)\|", layout, re.MULTILINE))
    modules = {module.name for module in pkgutil.iter_modules(streamsketch.__path__)}
    assert set(re.findall(r"`(\w+)(?:/|\.py)`", places)) == modules


def build(source, output, builder="html"):
    """Run Sphinx as `make docs` does."""
    options = ["--quiet", "--fail-on-warning", "--builder", builder, "--conf-dir", ROOT / "docs"]
    command = [sys.executable, "-m", "sphinx", *options, source, output]
    return subprocess.run(command, capture_output=True, text=True, timeout=600)


@pytest.mark.parametrize(
    ("target", "is_broken"),
    [("other.md#here", False), ("other.md#absent", True), ("absent.md", True), ("#absent", True)],
)
def test_a_broken_link_fails_the_build(target, is_broken, tmp_path):
    (tmp_path / "index.md").write_text(f"# Home\n\n[link]({target})\n")
    (tmp_path / "other.md").write_text("---\norphan: true\n---\n# Other\n\n## Here\n")
    done = build(tmp_path, tmp_path / "site")
    assert bool(done.returncode) == is_broken, done.stderr
    assert ("absent" in done.stderr) == is_broken


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """The text of the API page, by module, as it is built from the docstrings."""
    folder = tmp_path_factory.mktemp("manual")
    done = build(ROOT / "docs", folder, "text")
    assert done.returncode == 0, done.stderr
    page = (folder / "reference/api.txt").read_text()
    _, *pieces = re.split(r'^"(streamsketch[\w.]*)"\n=+$', page, flags=re.MULTILINE)
    return dict(zip(pieces[::2], pieces[1::2], strict=True))


def public_modules(module=streamsketch):
    if hasattr(module, "__all__"):
        yield module
    for child in pkgutil.iter_modules(getattr(module, "__path__", [])):
        if not child.name.startswith("_"):
            yield from public_modules(importlib.import_module(f"{module.__name__}.{child.name}"))


def call_form(name, value):
    """`name(arguments)` without annotations or `self`; the bare name if it is not called."""
    is_result = hasattr(value, "to_dict")
    if not callable(value) or is_result or hasattr(value, "with_traceback"):
        return name
    given = inspect.signature(value).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in given if each.name != "self"]
    if inspect.isclass(value) and not bare:  # Sphinx shows such a class without brackets.
        return name
    return name + str(inspect.Signature(bare))


def members(kind):
    """The public attributes that our own classes give to `kind`."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("streamsketch")]
    names = {name for base in ours for name in [*vars(base), *inspect.get_annotations(base)]}
    return sorted(name for name in names if not name.startswith("_"))


@pytest.mark.parametrize("module", list(public_modules()), ids=lambda module: module.__name__)
def test_the_reference_has_every_public_name_with_its_signature(module, reference):
    section = reference[module.__name__]
    wanted = set()
    for name in module.__all__:
        value = getattr(module, name)
        wanted.add(call_form(name, value))
        if module.__name__ == "streamsketch.sklearn":
            # Their methods have scikit-learn's signatures, and it adds the `set_*` ones itself.
            own = set(members(value)) - set(inspect.signature(value).parameters)
            wanted.update(each for each in own if not each.startswith("set_"))
        elif inspect.isclass(value):
            wanted.update(call_form(each, getattr(value, each, None)) for each in members(value))
    absent = [each for each in wanted if not re.search(rf"\b{re.escape(each)}(?!\w)", section)]
    assert sorted(absent) == []
