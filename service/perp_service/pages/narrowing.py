"""The figure of an experiment's intervals, round by round."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, LogLocator, NullLocator

from perp_ope.adaptive.outcome import Round
from perp_ope.mdp.arrays import Floats
from perp_ope.report import figures

_COLOURS = (figures.ACCENT, "#c2571a", "#13795b")
_MOST_LINES = 60


@dataclass(frozen=True)
class Chart:
    """A drawing, the colour of each policy that has a band, and how many are only grey lines."""

    drawing: Markup
    colours: dict[str, str]
    others: int


@dataclass(frozen=True)
class _Track:
    episodes: Floats
    difference: Floats
    low: Floats
    high: Floats
    eliminated: bool


@lru_cache(maxsize=16)
def chart(history: tuple[Round, ...], ranked: tuple[str, ...]) -> Chart | None:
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
    drawing = figures.figure(partial(_draw, tracks), height=340, label=label)
    colours = dict(zip(names, _COLOURS, strict=False))
    return Chart(drawing, colours, len(names) - len(colours))


def _draw(tracks: Sequence[_Track], axes: Axes, narrow: bool) -> None:
    axes.axhline(0, color=figures.INK, linewidth=0.8)
    for place, track in reversed(list(enumerate(tracks))):
        banded = place < len(_COLOURS)
        colour = _COLOURS[place] if banded else "#aab2bf"
        x, last = track.episodes, track.episodes[-1]
        if banded:
            axes.fill_between(x, track.low, track.high, color=colour, alpha=0.11, linewidth=0)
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
    axes.set_xscale("log")
    first, final = axes.get_xlim()
    few_decades = final / first < (100 if narrow else 10_000)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if few_decades else (1,)))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.set_xlabel("Episodes spent")
    axes.grid(axis="y")
