import json
import signal
import subprocess
import sys

import pytest

import streamsketch as ss
from streamsketch._cli import main
from streamsketch._cli.client_config import read_settings, split_registry

ROWS = [{"t": i, "x": i % 7, "y": i / 2} for i in range(100)]


@pytest.fixture
def run(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line):
        with pytest.raises(SystemExit) as exit:
            main(line.split())
        return exit.value.code or 0, *capfd.readouterr()

    return run


@pytest.fixture
def broker(mock_broker):
    return mock_broker


@pytest.fixture
def command(broker, topic):
    broker.send(topic, ROWS)
    return f"kafka {topic} --bootstrap {broker.address} --checkpoint state -X fetch.wait.max.ms=20"


def test_a_second_run_adds_only_new_rows_and_the_folder_answers(run, broker, topic, command):
    assert "100 rows x 3 columns" in run(f"{command} --stop-at-end")[1]
    broker.send(topic, [*ROWS[:10], b"oops"])
    status, out, err = run(f"{command} --stop-at-end -o all.sketch")
    assert (status, "Bad messages: 1" in out, err.startswith("warning:")) == (0, True, True)
    assert ss.load("all.sketch").n_rows == 110
    mean = sum(row["y"] for row in ROWS + ROWS[:10]) / 110
    assert json.loads(run("stats state --json")[1])[2]["mean"] == pytest.approx(mean)


def test_a_window_is_saved_as_one(run, command):
    out = run(f"{command} --stop-at-end --window 30 --step 10s --time t -o w.sketch --json")[1]
    assert json.loads(out)["n_rows"] == ss.Window.load("w.sketch").n_rows == 30


def test_a_half_life_reaches_the_sketch(run, command):
    facts = json.loads(run(f"{command} --stop-at-end --half-life 1m --time t --json")[1])
    assert (facts["options"]["half_life"], facts["time"]) == (60, 99)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_checkpoints_and_exits(command, tmp_path, until, number):
    line = [sys.executable, "-m", "streamsketch", *command.split(), "--checkpoint-every", "1h"]
    with subprocess.Popen([*line, "--json"], cwd=tmp_path, stdout=subprocess.PIPE) as process:
        try:
            until((tmp_path / "state/.columns").exists)
            process.send_signal(number)
            facts = json.loads(process.communicate(timeout=90)[0])
        finally:
            process.kill()
    assert process.returncode == 0
    assert ss.load(tmp_path / "state").n_rows == facts["n_rows"] > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-X sasl.password:hunter2", "--set number 2 must have the form"),
        ("-X sasl.pasword=hunter2", "sasl.pasword"),
        ("--config bad.properties", "Line 2 of bad.properties"),
        ("--window 1h", "--step 5m"),
        ("-o state/all.sketch", "outside the checkpoint folder"),
    ],
)
def test_a_mistake_is_one_line_without_the_secret(run, command, tmp_path, options, message):
    (tmp_path / "bad.properties").write_text("# Login\nsasl.password hunter2\n")
    status, out, err = run(f"{command} {options}")
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert message in err
    assert "hunter2" not in err


def test_a_missing_extra_is_one_line(run, command, monkeypatch):
    monkeypatch.setitem(sys.modules, "confluent_kafka", None)
    status, _, err = run(command)
    assert (status, err.count("\n"), "pip install 'streamsketch[kafka]'" in err) == (1, 1, True)


def test_one_file_configures_the_client_and_the_registry(tmp_path):
    text = (
        "\ufeffa = 1\r\n\r\n! note\r\nb=x=#y\r\nschema.registry.url=u\r\nbasic.auth.user.info=k:s"
    )
    (tmp_path / "file").write_bytes(text.encode())
    client, registry = split_registry(read_settings(str(tmp_path / "file"), ["a=2"]))
    assert client == {"a": "2", "b": "x=#y"}
    assert registry == {"url": "u", "basic.auth.user.info": "k:s"}
