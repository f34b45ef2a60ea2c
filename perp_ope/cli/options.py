"""The options that several commands share. A flag is named as the Python option is."""

from dataclasses import fields
from typing import Annotated, Any, Literal

from typer import Argument, Option

from perp_ope.errors import InputError
from perp_ope.limits import Limits


def _text(flag: str, metavar: str, help: str) -> Any:
    return Option(flag, metavar=metavar, help=help, show_default=False)


def _output(help: str) -> Any:
    def dash(name: str | None) -> str | None:
        """Standard output is written to, never replaced, even where it is redirected to a file."""
        return "-" if name in ("/dev/stdout", "/dev/fd/1") else name

    return Option("--output", metavar="FILE", help=help, show_default=False, callback=dash)


Logs = Annotated[
    list[str],
    Argument(metavar="LOG", help="Logs or counts: files, folders, globs, or - for stdin."),
]
Policies = Annotated[str, _text("--policies", "FILE", "The candidates, as rules.")]
Model = Annotated[str, _text("--model", "FILE", "A simulated platform, as JSON.")]
Reference = Annotated[
    str | None, _text("--reference", "NAME", "The reference policy. Default: the file's first.")
]

Episode = Annotated[str | None, _text("--episode", "COLUMN", "Episode ids. Default: episode.")]
Step = Annotated[str | None, _text("--step", "COLUMN", "Step numbers or times. Default: step.")]
State = Annotated[
    list[str] | None, _text("--state", "COLUMN", "Part of the state; repeat it. Default: state.")
]
Action = Annotated[str | None, _text("--action", "COLUMN", "The action taken. Default: action.")]
Reward = Annotated[str | None, _text("--reward", "COLUMN", "What it earned. Default: reward.")]
Done = Annotated[
    str | None, _text("--done", "COLUMN", "False where an episode was cut off. Default: done.")
]
Bin = Annotated[
    list[str] | None,
    _text("--bin", "COLUMN=EDGE,...", "Cut a numeric state column into bins; repeat it."),
]
Horizon = Annotated[
    int | None, _text("--horizon", "H", "Count only the first H steps. Default: all.")
]

Stationary = Annotated[
    bool, Option("--stationary", help="Rewards and transitions are the same at every step.")
]
Discount = Annotated[float, Option(metavar="G", help="Step h counts G to the power h - 1.")]
RewardRange = Annotated[
    tuple[float, float] | None,
    _text("--reward-range", "LOW HIGH", "What one step can pay. Default: as seen."),
]
ReturnRange = Annotated[
    tuple[float, float] | None,
    _text("--return-range", "LOW HIGH", "What a whole episode can pay, undiscounted."),
]
Seed = Annotated[int, Option(metavar="S", help="The same seed gives the same result.")]

Encoding = Annotated[
    str | None, _text("--encoding", "NAME", "Such as cp1252, where it cannot be detected.")
]
Delimiter = Annotated[
    str | None, _text("--delimiter", "CHAR", "Between fields, where it cannot be detected.")
]
Decimal = Annotated[
    str | None, _text("--decimal", "CHAR", "The decimal mark, where . and , could both be it.")
]
DateOrder = Annotated[
    str | None, _text("--date-order", "dmy|mdy|ymd", "How to read a date such as 03/04/2025.")
]
Sheet = Annotated[str | None, _text("--sheet", "NAME", "The sheet to read in a workbook.")]
Engine = Annotated[Literal["duckdb", "spark"], Option(help="What reads and sums the logs.")]
MemoryLimit = Annotated[
    str | None, _text("--memory-limit", "SIZE", "Such as 2GB. Past it, reading spills to disk.")
]
Limit = Annotated[
    list[str] | None,
    _text("--limit", "NAME=N", "Change a limit on input, such as states=500000; repeat it."),
]

Output = Annotated[str | None, _output("Write the result here, whole or not at all.")]
TableOutput = Annotated[str, _output("A .csv, .csv.gz or .parquet file, or - for standard output.")]


def limits(changes: list[str] | None) -> Limits:
    """The limits that `--limit` asks for."""
    names, chosen = [field.name for field in fields(Limits)], {}
    for change in changes or ():
        name, _, size = change.partition("=")
        name = name.strip().replace("-", "_")
        if name not in names or not size.strip().isdecimal():
            raise InputError(
                f"--limit is {change!r}. Give NAME=N, with a whole number and one of the names "
                f"{', '.join(names)}."
            )
        chosen[name] = int(size)
    return Limits(**chosen)
