"""A training config from the YAML of ZFTurbo's `msst`. What has no counterpart here is named."""

import logging
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from jaxsep.checkpoints.model_file import about
from jaxsep.checkpoints.torch.msst_config import model_to_train
from jaxsep.checkpoints.torch.safe_yaml import read_yaml
from jaxsep.data.config import NO_AUGMENTATION, DataConfig
from jaxsep.errors import UserError
from jaxsep.settings import Probability, leaves, override, settings
from jaxsep.training.config import Config, LossConfig, ScheduleConfig, TrainConfig

logger = logging.getLogger(__name__)

SUFFIXES = (".yaml", ".yml")
# `model_to_train` reads these, and reads or refuses all of `model:` but its loss and its kernels.
_READ_ELSEWHERE = (
    *("audio.chunk_size", "audio.sample_rate"),
    *("training.instruments", "training.target_instrument"),
    *("model.", "windowed_sink_attention.", "jaxsep."),
)
_LOSS = {
    "multi_stft_resolution_loss_weight": "stft",
    "multi_stft_resolutions_window_sizes": "stft_windows",
    "multi_stft_hop_size": "stft_hop",
}
_CHANCES = {
    "channel_shuffle": "swap_channels",
    "random_polarity": "polarity",
    "pitch_shift": "speed",
    "seven_band_parametric_eq": "eq",
    "tanh_distortion": "drive",
    "pedalboard_reverb": "reverb",
    "pedalboard_chorus": "chorus",
}
_EXTENTS = {
    "semitones": ("pitch_shift_min_semitones", "pitch_shift_max_semitones"),
    "eq_db": ("seven_band_parametric_eq_min_gain_db", "seven_band_parametric_eq_max_gain_db"),
}


@settings
class _Training:
    """Many published YAMLs have none of these, so the defaults are safe ones to fine-tune with."""

    batch_size: PositiveInt = 1
    gradient_accumulation_steps: PositiveInt = 1
    num_epochs: PositiveInt = 100
    num_steps: PositiveInt = 1000
    lr: PositiveFloat = 1e-5
    grad_clip: NonNegativeFloat = 0
    ema_momentum: Probability = 0
    patience: NonNegativeInt = 2
    reduce_factor: Probability = 1
    use_amp: bool = True


class _Document:
    """The YAML's values by dotted path. It knows which were never asked for."""

    def __init__(self, sections: Mapping[str, Any]) -> None:
        self.unused = {path: value for path, value in leaves(sections) if value is not None}

    def take(self, section: str, names: Mapping[str, str]) -> dict[str, Any]:
        """Those of these keys that the section has, each under our name for it."""
        paths = {f"{section}.{theirs}": ours for theirs, ours in names.items()}
        return {ours: self.unused.pop(path) for path, ours in paths.items() if path in self.unused}

    def numbers(self, section: str, *keys: str) -> list[float]:
        values = self.take(section, dict(zip(keys, keys, strict=True)))
        for key, value in values.items():
            if not isinstance(value, int | float):
                raise UserError(f"{section}.{key}: write a number, not {value!r}.")
        return list(values.values())


def read_config(path: Path) -> Config:
    with about(path):
        sections = read_yaml(path)
        model, document = model_to_train(sections), _Document(sections)
        config = Config(model=model, data=_data(document), train=_train(document))
    if unused := [name for name in document.unused if not name.startswith(_READ_ELSEWHERE)]:
        logger.info("Not used from %s: %s.", path.name, _by_section(unused))
    return override(config, {"train.written_fields": ("stems", "chunk_size")})


def _train(document: _Document) -> TrainConfig:
    try:
        given = _Training(**document.take("training", {n: n for n in _Training.__annotations__}))
    except UserError as error:
        raise UserError(f"training.{error}") from None
    optimizer = str(document.unused.get("training.optimizer", "adam")).lower()
    if optimizer not in ("adam", "adamw"):
        raise UserError(
            f"training.optimizer: there is no {optimizer} here, and its rate would not suit "
            "another. Write adam or adamw, with an lr such as 1e-5."
        )
    document.unused.pop("training.optimizer", None)
    # msst counts batches, where we count updates. PyTorch waits `patience` and one more.
    epoch = max(given.num_steps // given.gradient_accumulation_steps, 1)
    plateau = ScheduleConfig(
        kind="plateau", factor=given.reduce_factor, patience=given.patience + 1
    )
    adam: dict[str, Any] = {"optimizer": optimizer, "weight_decay": 0.01 * (optimizer == "adamw")}
    return TrainConfig(
        steps=given.num_epochs * epoch,
        batch_per_device=given.batch_size * given.gradient_accumulation_steps,
        micro_batch_size=given.batch_size,
        precision="auto" if given.use_amp else None,
        loss=LossConfig(**document.take("model", _LOSS)),
        learning_rate=given.lr,
        schedule=plateau if given.reduce_factor < 1 else ScheduleConfig(),
        clip_norm=given.grad_clip or None,
        ema_decay=given.ema_momentum or None,
        validate_every=epoch,
        **adam | document.take("optimizer", {"betas": "betas", "weight_decay": "weight_decay"}),
    )


def _data(document: _Document) -> DataConfig:
    """By default `msst` takes each stem of an example from a song of its own."""
    changes: dict[str, Any] = {"remix": 1}
    if document.take("augmentations", {"enable": "on"}).get("on"):
        changes |= document.take("augmentations.all", _CHANCES)
        for name, keys in _EXTENTS.items():
            if extent := document.numbers("augmentations.all", *keys):
                changes[name] = max(map(abs, extent))
        if document.take("augmentations", {"loudness": "on"}).get("on"):
            gains = document.numbers("augmentations", "loudness_min", "loudness_max") or [1]
            changes["gain_db"] = 10 * math.log10(max(*gains, 1e-2) / max(min(gains), 1e-2))
    return DataConfig(augment=override(NO_AUGMENTATION, changes))


def _by_section(paths: list[str]) -> str:
    """A group, such as one stem's augmentations, is named once."""
    sections: dict[str, list[str]] = {}
    for path in paths:
        section, *keys = path.split(".")
        sections.setdefault(section, []).append(".".join(keys[: 1 + (keys[:1] == ["all"])]))
    return "; ".join(
        f"{section} ({', '.join(dict.fromkeys(keys))})" if any(keys) else section
        for section, keys in sections.items()
    )
