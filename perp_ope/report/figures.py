"""Matplotlib figures as inline SVG, from any thread and without pyplot."""

import io
import re
import threading
import warnings
from collections.abc import Callable
from typing import Any
from xml.etree import ElementTree

from markupsafe import Markup
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

INK, MUTED, RULE, ACCENT = "#1c2430", "#5d6878", "#dfe3e9", "#2456c5"
COLOURS = {
    "better": "#13795b",
    "worse": "#bb3a32",
    "undecided": "#64708a",
    "unsupported": "#a8660a",
    "reference": INK,
}
"""By verdict. The style sheet takes its colours from here too."""

_WIDE, _NARROW = 880, 340
_STYLE: dict[str, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "perp-ope",
    "text.parse_math": False,
    "font.size": 13,
    "text.color": INK,
    "axes.labelcolor": MUTED,
    "axes.edgecolor": RULE,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": RULE,
    "xtick.color": RULE,
    "ytick.color": RULE,
    "xtick.labelcolor": MUTED,
    "ytick.labelcolor": MUTED,
    "legend.frameon": False,
}
# Matplotlib's settings and font caches belong to the whole process.
_LOCK = threading.Lock()


def figure(draw: Callable[[Axes, bool], None], *, height: int, label: str) -> Markup:
    """A figure `height` pixels high, which `label` describes for those who cannot see it.

    `draw(axes, narrow)` is called once for a desktop and once for a phone, and the style sheet
    shows the one that fits. Text stays text: `$` is no mathematics. Pass labels through `plain`.
    """
    with _LOCK, style.context(["default", _STYLE]), warnings.catch_warnings():
        # The browser draws the letters, so it does not matter which ones Matplotlib's font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        drawings = [_svg(draw, width, height, label) for width in (_WIDE, _NARROW)]
    return Markup("".join(drawings))


def _svg(draw: Callable[[Axes, bool], None], width: int, height: int, label: str) -> str:
    canvas = Figure(figsize=(width / 72, height / 72), dpi=72, layout="constrained")
    draw(canvas.add_subplot(), width == _NARROW)
    file = io.StringIO()
    canvas.savefig(file, format="svg", transparent=True)

    # Within HTML it needs no namespaces, and must bring no style or ids into the page.
    root = ElementTree.fromstring(file.getvalue())
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
        element.attrib = {name.rpartition("}")[2]: text for name, text in element.items()}
        element[:] = [part for part in element if not part.tag.endswith(("}style", "}metadata"))]
        if element.tag == "g":
            element.attrib.pop("id", None)
        if element.tag == "text":
            element.set("style", re.sub(r"font-family:[^;]*;?", "", element.get("style", "")))
    kind = "narrow" if width == _NARROW else "wide"
    root.attrib = {"viewBox": root.attrib["viewBox"], "class": kind, "role": "img"}
    root.set("aria-label", label)
    return ElementTree.tostring(root, encoding="unicode")
