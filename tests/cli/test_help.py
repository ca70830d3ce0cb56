import pytest

from streamsketch._cli.app import app

COMMANDS = [each.name or each.callback.__name__ for each in app.registered_commands]


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_shows_no_type_beside_a_flag(run, command):
    shown = run(f"{command} --help").out
    assert "Show this message" in shown
    assert "bool" not in shown


def test_help_still_shows_what_an_option_takes(run):
    assert "<float>" in run("regress --help").out
