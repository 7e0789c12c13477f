"""`hackey --help` lists the commands by task, after the ten that a newcomer needs."""

from typing import Any

from typer.core import TyperGroup

_TASKS = {
    "Start here": "join ls put get sync serve keygen init class member",
    "Work with files": "cat cp mv mkdir rm find du trash versions mount unmount",
    "Your identity and vaults": "whoami device key vault trust upgrade",
    "Change who has access": "admin authority export apply watch",
    "See who has access": "tree who log report",
    "Shut former members out": "status reencrypt retire adopt rotate",
    "Check and restore": "check stat locate salvage recover doctor",
}
_OTHERS = "Other commands"


class ByTask(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        left = {name: each for name, each in self.commands.items() if not each.hidden}
        width = max(map(len, left))
        for task, names in {**_TASKS, _OTHERS: " ".join(left)}.items():
            rows = [
                (name.ljust(width), left.pop(name).get_short_help_str(limit=200))
                for name in names.split()
                if name in left
            ]
            if rows:
                with formatter.section(task):
                    formatter.write_dl(rows)
