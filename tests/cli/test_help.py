import re

import typer
from typer.testing import CliRunner

from hackey_vault import cli


def test_help_lists_each_command_once_under_a_task():
    app = cli.build_app()

    @app.command()
    def extra():
        """From a plugin."""

    shown = CliRunner().invoke(app, ["--help"]).output.partition("Show this message")[2]
    tasks = {
        task: re.findall(r"^  (\w+)  +\S", rows, re.M)
        for task, rows in re.findall(r"^(\S.*):\n((?:  .*\n)+)", shown, re.M)
    }
    listed = [name for names in tasks.values() for name in names]
    assert sorted(listed) == sorted(typer.main.get_command(app).commands)
    first, its_commands = next(iter(tasks.items()))
    assert (first, len(its_commands)) == ("Start here", 10) and "put" in its_commands
    assert "mv" in tasks["Work with files"] and "report" in tasks["See who has access"]
    assert tasks["Other commands"] == ["paper", "extra"] and "..." not in shown
