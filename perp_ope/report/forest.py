"""The forest plot: each policy's difference from the reference, with its intervals."""

from collections.abc import Sequence

from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from rich.cells import cell_len, set_cell_size

from perp_ope.report.figures import COLOURS, INK, MUTED, figure
from perp_ope.report.summary import NO_INTERVAL, Row, Summary

_ROW_HEIGHT, _AXIS_HEIGHT, _OVERVIEW_HEIGHT = 30, 56, 240
_MARGIN = 0.04


def forest(summary: Summary, rows: Sequence[Row]) -> Markup:
    """One named line for each of the rows."""

    def draw(axes: Axes, narrow: bool) -> None:
        low, high = _limits(summary, rows)
        for place, row in enumerate(rows):
            result, colour = row.result, COLOURS[row.result.verdict]
            if result.simultaneous_interval is None or result.difference_interval is None:
                blank = {"facecolor": "white", "edgecolor": "none"}
                axes.text(
                    (low + high) / 2, place, NO_INTERVAL, ha="center", va="center", bbox=blank
                )
                continue
            for ends, width in (
                (result.simultaneous_interval, 1.5),
                (result.difference_interval, 5),
            ):
                axes.plot(ends, [place, place], color=colour, lw=width, solid_capstyle="butt")
            if result.simultaneous_interval[0] < low:
                axes.plot(low, place, "<", color=colour, clip_on=False)
            if result.simultaneous_interval[1] > high:
                axes.plot(high, place, ">", color=colour, clip_on=False)
            if row.naive:
                axes.plot(row.naive.difference, place, "x", color=MUTED, mew=2, ms=8)
            axes.plot(result.difference, place, "o", color=colour, mfc="white", mew=2, ms=8)
        axes.axvline(0, color=INK, lw=1, zorder=1)
        names = [shortened(row.name, 16 if narrow else 36) for row in rows]
        axes.set_yticks(range(len(rows)), names, color=INK, size=12 if narrow else 14)
        for tick, row in zip(axes.get_yticklabels(), rows, strict=True):
            tick.set_fontweight("bold" if row.recommended else "normal")
        axes.set(xlim=(low, high), ylim=(len(rows) - 0.4, -0.6), xlabel=summary.measure)
        axes.xaxis.set_major_locator(MaxNLocator(3 if narrow else 8, steps=[1, 2, 5, 10]))
        axes.tick_params(length=0, pad=7)
        axes.spines["left"].set_visible(False)
        axes.grid(axis="x")

    height = _AXIS_HEIGHT + _ROW_HEIGHT * len(rows)
    return figure(draw, height=height, label="Each policy's gain, with its intervals")


def overview(summary: Summary) -> Markup:
    """Every policy by rank, unnamed, for when there are too many to list."""

    def draw(axes: Axes, narrow: bool) -> None:
        width = min((200 if narrow else 560) / len(summary.rows), 4)
        for verdict, colour in COLOURS.items():
            lines = [
                (row.rank, row.result.difference, *ends)
                for row in summary.rows
                if row.result.verdict == verdict and (ends := row.result.simultaneous_interval)
            ]
            if lines:
                ranks, centres, lows, highs = zip(*lines, strict=True)
                axes.vlines(ranks, lows, highs, color=colour, lw=width, alpha=0.5)
                axes.plot(ranks, centres, "o", color=colour, mew=0, ms=max(width * 1.4, 2))
        axes.axhline(0, color=INK, lw=1)
        axes.set(ylim=_limits(summary, summary.rows), xlabel="Rank", ylabel=summary.measure)
        axes.xaxis.set_major_locator(MaxNLocator(5 if narrow else 10, integer=True))
        axes.grid(axis="y")

    return figure(draw, height=_OVERVIEW_HEIGHT, label="The gains of all the policies, by rank")


def _limits(summary: Summary, rows: Sequence[Row]) -> tuple[float, float]:
    points = [*summary.axis(rows), *(row.naive.difference for row in rows if row.naive)]
    low, high = min(points), max(points)
    return low - _MARGIN * (high - low), high + _MARGIN * (high - low)


def shortened(name: str, room: int) -> str:
    """Both ends of a long name, since names often differ only at one."""
    if cell_len(name) <= room:
        return name
    tail = set_cell_size(name[::-1], room // 2)[::-1]
    return f"{set_cell_size(name, room - room // 2 - 1)}…{tail}"
