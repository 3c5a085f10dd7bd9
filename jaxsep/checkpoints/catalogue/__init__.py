"""The models by name, and those on Hugging Face. Start with `entries`, which reads models.toml.

`cache` fetches and converts a published model, and `hub` fetches any hf:// file.
"""

from jaxsep.checkpoints.catalogue.cache import fetch
from jaxsep.checkpoints.catalogue.entries import (
    BUNDLED,
    EARLIER,
    EARLIER_MIR1K_SPLIT,
    LICENCE,
    MIR1K_SPLIT,
    PUBLISHED,
    Published,
    bundled_file,
    missing_stem,
    models_with,
)
from jaxsep.checkpoints.download import Progress

__all__ = [
    "BUNDLED",
    "EARLIER",
    "EARLIER_MIR1K_SPLIT",
    "LICENCE",
    "MIR1K_SPLIT",
    "PUBLISHED",
    "Progress",
    "Published",
    "bundled_file",
    "fetch",
    "missing_stem",
    "models_with",
]
