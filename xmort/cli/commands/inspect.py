"""``xmort inspect``."""

import typer

from xmort.cli.flags.inputs import Inputs, reads_tables


@reads_tables
def inspect(inputs: Inputs) -> None:
    """Say what was understood of the files, and check their values."""
    typer.echo(str(inputs.inspect()))
