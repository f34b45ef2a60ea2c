"""Each leading policy's difference against the lag or the burn-in."""

from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from perp_ope.report.figures import ACCENT, INK, MUTED, figure
from perp_ope.report.summary import Row, Summary
from perp_ope.results.evaluation import Curve, Profile

_DRAWN, _HEIGHT = 4, 260
_EVEN = 12
"""Up to this lag the axis is even, and beyond it logarithmic."""
_REACH = 3
"""The axis reaches so many of the result's interval widths beyond it."""


def profiles(summary: Summary) -> list[tuple[Row, Markup]]:
    """One figure for each of the leading candidates."""
    profile = summary.evaluation.profile
    if profile is None or len(profile.points) < 2:
        return []
    curves = {curve.policy: curve for curve in profile.curves}
    rows = [
        row
        for row in summary.rows
        if row.result.policy in curves and row.result.difference_interval != (0, 0)
    ]
    return [
        (row, _drawn(summary, profile, row, curves[row.result.policy])) for row in rows[:_DRAWN]
    ]


def _drawn(summary: Summary, profile: Profile, row: Row, curve: Curve) -> Markup:
    points, name = profile.points, "lag" if profile.over == "lag" else "burn-in"

    def draw(axes: Axes, narrow: bool) -> None:
        if band := [(x, *ends) for x, ends in zip(points, curve.intervals, strict=False) if ends]:
            at, lows, highs = zip(*band, strict=True)
            label = f"{summary.level} interval"
            axes.fill_between(at, lows, highs, color=ACCENT, alpha=0.13, lw=0, label=label)
        axes.plot(points, curve.differences, "o-", color=ACCENT, ms=4)
        if row.naive:
            axes.axhline(row.naive.difference, color=MUTED, ls="--", lw=1, label="Naive")
        if profile.used in points:
            used = curve.differences[points.index(profile.used)]
            label = f"Used: {profile.used:,}"
            axes.plot(profile.used, used, "o", color=ACCENT, mfc="white", mew=2, ms=10, label=label)
        if profile.over == "lag" and points[-1] > _EVEN:
            axes.set_xscale("symlog", linthresh=1, linscale=0.3)
            base = 4 if narrow or points[-1] > 2**10 else 2
            ticks = [0, *(base**k for k in range(20) if base**k <= points[-1])]
            axes.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
            axes.minorticks_off()
            axes.set_xlim(-0.3, 1.15 * points[-1])
        else:
            axes.xaxis.set_major_locator(MaxNLocator(5 if narrow else 10, integer=True))
        low, high = axes.get_ylim()
        if ends := row.result.difference_interval:
            # The noise of far lags would flatten the part that matters.
            shown = [*ends, curve.differences[0], *([row.naive.difference] if row.naive else [])]
            reach = _REACH * (ends[1] - ends[0])
            low, high = max(low, min(shown) - reach), min(high, max(shown) + reach)
        axes.axhline(0, color=INK, lw=1, zorder=1)
        axes.set(ylim=(low, high), xlabel=f"{name.capitalize()}, in steps", ylabel=summary.measure)
        axes.grid(axis="y")
        if axes.get_legend_handles_labels()[0]:
            axes.legend(
                loc="lower right", bbox_to_anchor=(1, 1), ncols=3, borderaxespad=0,
                fontsize=10 if narrow else 13, columnspacing=1, handlelength=1.2,
            )  # fmt: skip

    return figure(draw, height=_HEIGHT, label=f"The difference of {row.name} against the {name}")
