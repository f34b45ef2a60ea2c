"""What `plan` and `rehearse` share."""

from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

from perp_ope.cli import output as out

if TYPE_CHECKING:
    from perp_ope.adaptive.planning import Plan
    from perp_ope.adaptive.rehearsal import Rehearsal

Epsilon = Annotated[
    float, Option(metavar="E", help="The loss in mean return that is too small to matter.")
]
Delta = Annotated[
    float, Option(metavar="D", help="The accepted chance of a pick more than E from the best.")
]
Forbidden = Annotated[
    str | None, Option(metavar="FILE", help="Step, state and action patterns never to play.")
]
Format = Annotated[
    Literal["table", "json"] | None,
    Option(help="Default: as the name of --output ends, or else table."),
]


def check_output(format: str | None, output: str | None) -> None:
    """Refuse a name that promises a form which `report` does not write."""
    if format is None:
        out.check_ending(output, ("json",), "Name a .json or .txt file.")


def report(result: "Plan | Rehearsal", format: str | None, output: str | None) -> None:
    """Print the warnings, and then the result."""
    out.warn(result.warnings)
    if format == "json" or (format is None and (output or "").lower().endswith(".json")):
        out.write_json(result.to_dict(), output)
    else:
        out.show(str(result), output)
