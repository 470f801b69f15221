"""Reading settings.json. The settings for each data set are in clipopt/problems/paper.json."""

import json
from pathlib import Path
from typing import Any


def load_settings(part: str, quick: bool) -> dict[str, Any]:
    """Return one experiment's settings."""
    everything = json.loads(Path(__file__).with_suffix(".json").read_text())
    return everything[part] | (everything["quick"][part] if quick else {})
