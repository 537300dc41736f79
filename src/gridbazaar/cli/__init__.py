"""The command line. Commands import the heavy modules only when they run."""

import gc
import os
import sys

import typer

from gridbazaar.cli import billing, deployment, scenarios, studies
from gridbazaar.cli.output import complain
from gridbazaar.common.errors import GridbazaarError

app = typer.Typer(
    help="A distributed multi-agent energy market for microgrids.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for module in (scenarios, billing, studies, deployment):
    app.add_typer(module.commands)


def main() -> None:
    # OpenBLAS's idle threads spin on the cores that the agents' solvers need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # pydantic would search every installed package for plug-ins of its own.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    # A run keeps millions of small objects and makes few cycles, so collect seldom.
    gc.set_threshold(200_000, 20, 20)
    try:
        app(prog_name="gridbazaar")
    except GridbazaarError as error:
        complain(str(error))
        sys.exit(error.exit_status)
    finally:
        # Spares the interpreter a last collection of everything that the libraries loaded.
        gc.freeze()
