"""The models that ship inside the package, and so work offline."""

from pathlib import Path
from typing import Final

BUNDLED = {
    "small": "a small Mel-Band RoFormer with windowed sink attention; far weaker than those above",
    "small-teacher": "the full-attention model that `small` was distilled from",
}
LICENCE = "research use"
MIR1K_SPLIT: Final = "tammy"
"""They were trained on every other singer."""


def bundled_file(name: str) -> Path:
    return Path(__file__).with_name("weights") / f"{name}.safetensors"
