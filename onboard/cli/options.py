"""Options that several subcommands share."""

from pathlib import Path
from typing import Annotated

import typer

Config = Annotated[Path, typer.Option(metavar="FILE", help="The settings.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="TABLE.KEY=VALUE", help="Override a setting. May be repeated."),
]
