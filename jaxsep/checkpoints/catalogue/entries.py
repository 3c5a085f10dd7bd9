"""What is known of each named model before it is loaded.

A published one is downloaded. A bundled one ships inside the package, and so works offline.
"""

import dataclasses
import difflib
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Final

from jaxsep.checkpoints import exported
from jaxsep.checkpoints.model_file import open_model_file
from jaxsep.checkpoints.network import hub_url
from jaxsep.errors import UserError, suggestion
from jaxsep.files import cache_dir
from jaxsep.models.base import ModelConfig
from jaxsep.models.roformer.bands import BAND_SPLIT_WIDTHS, fixed_bands
from jaxsep.models.roformer.config import RoFormerConfig
from jaxsep.stems import canonical, find_output, outputs_of

BUNDLED = {
    "small": "a small RoFormer with windowed sink attention; far weaker than the others",
    "small-teacher": "the full-attention model that `small` was distilled from",
    "small-v1": "the weaker `small` of version 0.1.0",
    "small-teacher-v1": "the weaker `small-teacher` of version 0.1.0",
}
EARLIER = {"small": "small-v1", "small-teacher": "small-teacher-v1"}
"""What these names meant in version 0.1.0. A run of that version still needs its teacher."""
LICENCE = "research use"
MIR1K_SPLIT: Final = "trio"
"""The bundled models have not heard its test singers."""
EARLIER_MIR1K_SPLIT: Final = "tammy"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Published:
    """A model that can be downloaded by its name."""

    name: str
    summary: str
    licence: str
    config: ModelConfig
    """A whole `RoFormerConfig`, or beside a `yaml` just our names for the stems."""
    file: str
    sha256: str
    hub: tuple[str, str] | None = None
    """The repository and revision on Hugging Face."""
    release: str | None = None
    """Or else the address of the folder that holds the file."""
    yaml: str | None = None
    """The author's config: a file in the same place, or a whole address."""
    task: str = "vocals"
    """What `jaxsep models --task` finds it under."""
    size: int = 0
    """Of the download, in bytes."""
    sdr: float | None = None
    """A score in dB that others have published."""
    sdr_of: str = ""
    """The stem and test set of that score."""
    edition: int = 1
    """Raised when the same weights begin to give other results, so that saved ones are redone."""

    @property
    def folder(self) -> Path:
        return cache_dir() / "models" / self.name

    @property
    def converted(self) -> Path:
        return self.folder / f"{self.sha256[:16]}-v{exported.VERSION}.safetensors"

    @property
    def url(self) -> str:
        return self.url_of(self.file)

    def url_of(self, file: str) -> str:
        """The address of one of the model's files."""
        if "://" in file:
            return file
        return hub_url(*self.hub, file) if self.hub else f"{self.release}/{file}"

    def is_cached(self) -> bool:
        """A damaged file does not count, so that it is made again."""
        try:
            with open_model_file(self.converted) as file:
                exported.read_config(file)
        except UserError:
            return False
        return True


def _entry(name: str, fields: dict[str, Any]) -> Published:
    settings = fields.pop("config")
    if settings.get("norm") == "final":  # A Band-Split RoFormer, with the usual bands.
        settings["bands"] = fixed_bands(BAND_SPLIT_WIDTHS)
    kind = ModelConfig if "yaml" in fields else RoFormerConfig
    if "hub" in fields:
        fields["hub"] = tuple(fields["hub"])
    return Published(name=name, config=kind(architecture="roformer", **settings), **fields)


_ENTRIES = tomllib.loads(Path(__file__).with_name("models.toml").read_text(encoding="utf-8"))
PUBLISHED = {name: _entry(name, fields) for name, fields in _ENTRIES.items()}


def bundled_file(name: str) -> Path:
    """Where a bundled model lies in the package."""
    return Path(__file__).parent.with_name("weights") / f"{name}.safetensors"


def licence_caveat(licence: str) -> str | None:
    """What to tell a user before they download a model under this licence, if anything."""
    if licence.lower() in ("unknown", "not checked", "other"):
        return "its licence is unknown, so ask its author before you rely on it"
    if "nc" in licence.lower().split("-"):
        return f"its licence, {licence}, is for non-commercial use only"
    return None


def models_with(stem: str) -> list[Published]:
    """The published models that give a stem, first those whose licence needs no warning."""

    def gives(config: ModelConfig) -> bool:
        # As a rest's name, `other` says nothing of what the stem is.
        return bool(
            find_output(stem, config.stems, None if config.rest == "other" else config.rest)
        )

    found = [model for model in PUBLISHED.values() if gives(model.config)]
    return sorted(found, key=lambda model: bool(licence_caveat(model.licence)))


def missing_stem(name: str, stems: Sequence[str], rest: str | None = None) -> UserError:
    """The error for asking a model of these `stems` for one that it lacks. It offers another."""
    own = [output.name for output in outputs_of(stems, rest)]
    mistyped = difflib.get_close_matches(canonical(name), map(canonical, own), cutoff=0.85)
    if mistyped or not (others := models_with(name)):
        return UserError(f"the model has no stem {name!r}. {suggestion(name, map(canonical, own))}")
    listed = ", ".join(own if len(stems) == 1 else stems)
    best = others[0]
    return UserError(
        f"the model has no stem {name!r}, only {listed}.\nUse --model {best.name} (licence: "
        f"{best.licence}), or see `jaxsep models --stem {canonical(name).replace(' ', '_')}`."
    )
