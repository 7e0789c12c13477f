"""paper: the known breaks, run against the paper's schemes and against a throwaway vault."""

from collections.abc import Iterator
from typing import Annotated

import typer

from ..errors import VaultError
from ..filters.secure import MAX_DEGREE
from .options import Json
from .output import count, say, say_json

_TARGETS = {
    "wu": "Wu et al.",
    "jeng_wang": "Jeng-Wang",
    "lin_hsu": "Lin-Hsu",
    "method_1": "Method 1",
    "method_2": "Method 2",
    "vault_key_filter": "vault: key filter",
    "vault_carrier": "vault: carrier",
    "control_fixed_salt": "control A",
    "control_fixed_salt_and_value": "control B",
}
_BREAKS = {
    "lin_hsu": "Lin-Hsu",
    "tripathy_paul": "Tripathy-Paul",
    "public_data": "public data",
    "removed_reader": "removed reader",
}
# A vault's filter also has roots for the authority, the class itself and the reader who comes.
_MOST_PREDECESSORS = MAX_DEGREE - 3

Predecessors = Annotated[
    int,
    typer.Option(
        min=1, max=_MOST_PREDECESSORS, metavar="N", help="Classes above the one under attack."
    ),
]
Trials = Annotated[int, typer.Option(min=1, metavar="N", help="Runs, each with new keys.")]


def paper(predecessors: Predecessors = 3, trials: Trials = 5, as_json: Json = False) -> None:
    """Run four known breaks against the paper's schemes and a throwaway vault.

    The paper is "A secure solution on hierarchical access control", by Wei, Chen, Huang and
    Ong. The vault is made in a temporary folder; your own vaults and identities are not used.
    Exits with 1 if a break succeeds against it. docs/scheme.md explains the table.

    \b
    Examples:
      hackey paper
      hackey paper --predecessors 20 --trials 2 --json
    """
    from .progress import Bar

    try:
        from ..paper.trials import successes
    except ImportError as error:
        if error.name != "flint":
            raise
        raise OSError(str(error)) from None
    with Bar("Trials") as bar:
        bar.set_size(trials)
        table = successes(predecessors, bar.wrap(range(trials)))
    if as_json:
        say_json({"predecessors": predecessors, "trials": trials, "successes": table})
    else:
        say(
            f"A class has {count(predecessors, 'predecessor')}; one more comes, and then goes.",
            "Trials in which each break found a key:",
            "",
            *_draw(table, trials),
            "",
            "Control A is the vault's key filter, rebuilt with its salt held fixed.",
            "Control B holds its key and shift fixed as well.",
        )
    if any(any(row.values()) for target, row in table.items() if target.startswith("vault")):
        raise VaultError("a break succeeded against the vault; please report it, with this table")


def _draw(table: dict[str, dict[str, int]], trials: int) -> Iterator[str]:
    rows = [["", *_BREAKS.values()]]
    for target, row in table.items():
        cells = [f"{'BROKEN' if row[name] else 'held'} {row[name]}/{trials}" for name in _BREAKS]
        rows.append([_TARGETS[target], *cells])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for cells in rows:
        yield "   ".join(map(str.ljust, cells, widths)).rstrip()


def register(app: typer.Typer) -> None:
    app.command()(paper)
