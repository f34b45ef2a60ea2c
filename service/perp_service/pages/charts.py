"""The figures of an experiment's intervals, regret bound and shares."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache, partial
from typing import Any

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullLocator, PercentFormatter
from numpy.typing import NDArray

from perp_ope import Round
from perp_ope.report.pages import figures

_COLOURS = (figures.ACCENT, "#c2571a", "#13795b")
_MORE_COLOURS = ("#8a55c4", "#d9a621", "#3aa6b9", "#c9558d", "#7d8f2a")
_REFERENCE, _OTHERS, _OUTSIDE = "#4a5568", "#aab2bf", "#e8ecf2"
_MOST_LINES = 60


@dataclass(frozen=True)
class Chart:
    """Two drawings, the colour of each policy that has a band, and how many are grey lines."""

    intervals: Markup
    regret: Markup
    colours: dict[str, str]
    others: int


@dataclass(frozen=True)
class SharesChart:
    """A drawing, and the label and colour of each of its bands."""

    drawing: Markup
    legend: list[tuple[str, str]]


@dataclass(frozen=True)
class _Track:
    episodes: NDArray[np.float64]
    difference: NDArray[np.float64]
    low: NDArray[np.float64]
    high: NDArray[np.float64]
    eliminated: bool


@lru_cache(maxsize=16)
def chart(history: tuple[Round, ...], ranked: tuple[str, ...], epsilon: float) -> Chart | None:
    """Bands for the first few of `ranked`, and lines for more. None without intervals."""
    points = defaultdict(list)
    for played in history:
        for row in played.estimates:
            if row.interval is not None and played.total_episodes:
                points[row.policy].append((played.total_episodes, row.difference, *row.interval))
    names = [name for name in ranked if name in points][:_MOST_LINES]
    if not names:
        return None
    out = {name for played in history for name in played.eliminated}
    columns = (np.array(points[name], dtype=float).T for name in names)
    tracks = [_Track(c[0], c[1], c[2], c[3], n in out) for n, c in zip(names, columns, strict=True)]
    label = "Each policy's difference from the reference, with its interval, by round"
    intervals = figures.figure(partial(_draw, tracks), height=340, label=label)
    label = "The bound on how far the leader trails the best policy, by round"
    regret = figures.figure(partial(_draw_regret, history, epsilon), height=210, label=label)
    colours = dict(zip(names, _COLOURS, strict=False))
    return Chart(intervals, regret, colours, len(names) - len(colours))


def shares_chart(
    shares: Sequence[dict[str, float]],
    edges: Sequence[float] | None,
    reference: str,
    ranked: Sequence[str],
) -> SharesChart:
    """Each arm's part of all episodes, between times that are the `edges`, or else by round."""
    played = {name for arms in shares for name in arms}
    named = [name for name in ranked if name in played]
    legend = [(reference, _REFERENCE), *zip(named, _COLOURS + _MORE_COLOURS, strict=False)]
    bands = [[arms.get(name, 0.0) for arms in shares] for name, _ in legend]
    enrolled = np.array([sum(arms.values()) for arms in shares])
    for band, label, colour in (
        (enrolled - np.sum(bands, axis=0), f"{len(played) - len(legend)} more", _OTHERS),
        (1 - enrolled, "not enrolled", _OUTSIDE),
    ):
        if band.max() > 1e-9:
            bands.append(band.tolist())
            legend.append((label, colour))

    def draw(axes: Axes, narrow: bool) -> None:
        x: Any = np.arange(len(shares) + 1) + 0.5
        if edges is None:
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            axes.set_xlabel("Round")
        else:
            x = [datetime.fromtimestamp(edge, UTC) for edge in edges]
            ticks = AutoDateLocator(UTC, minticks=2, maxticks=5 if narrow else 9)  # type: ignore[no-untyped-call]
            axes.xaxis.set_major_locator(ticks)
            axes.xaxis.set_major_formatter(ConciseDateFormatter(ticks, UTC))  # type: ignore[no-untyped-call]
        heights = [[*band, band[-1]] for band in bands]
        axes.stackplot(x, heights, colors=[colour for _, colour in legend], step="post", lw=0)
        axes.set(xlim=(x[0], x[-1]), ylim=(0, 1))
        axes.yaxis.set_major_formatter(PercentFormatter(1))

    label = "Each policy's share of new episodes, over time"
    return SharesChart(figures.figure(draw, height=220, label=label), legend)


def _draw(tracks: Sequence[_Track], axes: Axes, narrow: bool) -> None:
    axes.axhline(0, color=figures.INK, linewidth=0.8)
    for place, track in reversed(list(enumerate(tracks))):
        banded = place < len(_COLOURS)
        colour = _COLOURS[place] if banded else _OTHERS
        x, last = track.episodes, track.episodes[-1]
        if place == 0:
            axes.fill_between(x, track.low, track.high, color=colour, alpha=0.1, linewidth=0)
        if banded:
            axes.plot(
                x, track.low, x, track.high, color=colour, linewidth=0.8, linestyle=(0, (4, 3))
            )
            axes.vlines(last, track.low[-1], track.high[-1], color=colour, linewidth=1)
        dot = "o" if banded and len(x) <= 40 else ""
        axes.plot(x, track.difference, color=colour, lw=1.8 if banded else 0.9, marker=dot, ms=3.5)
        if track.eliminated:
            axes.plot(last, track.difference[-1], "x", color=figures.COLOURS["worse"], zorder=3)
    # The first intervals can be so wide that they would flatten everything after them.
    later = [end[len(end) // 3 :] for t in tracks[: len(_COLOURS)] for end in (t.low, t.high)]
    shown = np.concatenate([[0.0], *later, *(track.difference[-1:] for track in tracks)])
    margin = 0.12 * (float(np.ptp(shown)) or 1.0)
    axes.set_ylim(shown.min() - margin, shown.max() + margin)
    _by_episodes(axes, narrow)


def _draw_regret(history: Sequence[Round], epsilon: float, axes: Axes, narrow: bool) -> None:
    episodes = np.array([played.total_episodes for played in history], dtype=float)
    # A bound of 0 has no place on this scale, so it is drawn at the bottom edge.
    bounds = np.maximum([played.regret_bound for played in history], epsilon / 3)
    axes.plot(
        episodes, bounds, color=figures.ACCENT, marker="o" if len(history) <= 40 else "", ms=3.5
    )
    axes.axhline(epsilon, color=figures.COLOURS["better"], linestyle=(0, (4, 3)), label="The goal")
    axes.set_yscale("log")
    axes.set_ylim(epsilon / 3, 3 * max(bounds.max(), 2 * epsilon))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_locator(NullLocator())
    axes.legend(loc="upper right")
    _by_episodes(axes, narrow)


def _by_episodes(axes: Axes, narrow: bool) -> None:
    axes.set_xscale("log")
    first, final = axes.get_xlim()
    few_decades = final / first < (100 if narrow else 10_000)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if few_decades else (1,)))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.set_xlabel("Episodes spent")
    axes.grid(axis="y")
