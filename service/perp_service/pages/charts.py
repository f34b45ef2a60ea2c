"""The figures of an experiment's intervals and regret bound, round by round."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, LogLocator, NullLocator
from numpy.typing import NDArray

from perp_ope import Round
from perp_ope.report.pages import figures

_COLOURS = (figures.ACCENT, "#c2571a", "#13795b")
_MOST_LINES = 60


@dataclass(frozen=True)
class Chart:
    """Two drawings, the colour of each policy that has a band, and how many are grey lines."""

    intervals: Markup
    regret: Markup
    colours: dict[str, str]
    others: int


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
            if row.interval is not None:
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


def _draw(tracks: Sequence[_Track], axes: Axes, narrow: bool) -> None:
    axes.axhline(0, color=figures.INK, linewidth=0.8)
    for place, track in reversed(list(enumerate(tracks))):
        banded = place < len(_COLOURS)
        colour = _COLOURS[place] if banded else "#aab2bf"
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
