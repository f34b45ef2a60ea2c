"""`perp-ope serve`."""

from pathlib import Path
from typing import Annotated

from typer import Option


def serve(
    host: Annotated[
        str, Option(help="The address to listen on. Beyond loopback, set PERP_OPE_TOKEN.")
    ] = "127.0.0.1",
    port: Annotated[int, Option(min=0, max=65535, help="The port to listen on.")] = 8000,
    database: Annotated[
        str | None,
        Option(
            metavar="URL",
            help="sqlite:///FILE or postgresql://USER:PASSWORD@HOST/NAME.",
            show_default="a SQLite file in the data folder",
        ),
    ] = None,
    data_dir: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            help="The folder for the SQLite file and for working files.",
            show_default="perp-ope-data",
        ),
    ] = None,
    workers: Annotated[int, Option(min=1, help="How many server processes to run.")] = 1,
) -> None:
    """Run the REST service and its pages. Other settings come from PERP_OPE_* variables."""
    from perp_service import server

    flags = {"database": database, "data_dir": data_dir}
    given = {name: str(value) for name, value in flags.items() if value is not None}
    server.serve(host, port, workers, given)
