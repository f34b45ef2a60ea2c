"""Where the data sets are."""

import json
import os
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
MODELS = ROOT / "datasets" / "models"
PUBLIC_DATA = Path(os.environ.get("PERP_OPE_PUBLIC_DATA", ROOT.parent / "shared" / "data"))
TRUTH = json.loads((MODELS / "truth.json").read_text())
"""For each simulated platform, its `epsilon` and each policy's exact value."""


EXAMPLE = ROOT / "datasets" / "rentals"
