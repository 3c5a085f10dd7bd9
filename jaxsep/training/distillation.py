"""The teacher: whether it suits its student, and the masks that it gives."""

import contextlib
import logging
import zlib
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsep.arrays import Mask, Mixture
from jaxsep.checkpoints.load import load_model
from jaxsep.errors import UserError
from jaxsep.models.base import Model, ModelConfig
from jaxsep.models.weights import arrays_of
from jaxsep.settings import override
from jaxsep.stems import asked_output, index_of
from jaxsep.training.config import Config, TrainConfig

logger = logging.getLogger(__name__)


def check_teacher_settings(train: TrainConfig, has_plain_songs: bool = False) -> None:
    if train.loss.distils and not train.teacher:
        raise UserError("This config distils, and needs a teacher. Give --teacher MODEL.")
    if train.teacher and not train.loss.distils and not has_plain_songs:
        raise UserError(
            "This config has no loss that uses a teacher, and no song needs its stems. Use --init "
            "to start from that model, or --config wsa to distil it."
        )
    if train.more_teachers and not has_plain_songs:
        raise UserError(
            "An ensemble teaches only by giving plain songs their stems, and there are none. "
            "Add some, or set data.ignore_stems=true."
        )


def gives_masks(teachers: Sequence[Model], config: Config) -> bool:
    """Whether the teacher also runs in each step of a run that has its stems of plain songs."""
    if not config.train.loss.distils:
        return False
    try:
        _check_grid(teachers[0].config, config.model)
        check_stems(teachers[0].config, config.model)
    except UserError:
        why = "The teacher has another STFT, other features or other stems"
    else:
        if len(teachers) == 1:
            return True
        why = "An ensemble has no one mask"
    logger.info("%s, so the audio losses alone apply.", why)
    return False


def teacher_config(teacher: ModelConfig, student: ModelConfig) -> ModelConfig:
    """The config that the teacher runs with beside this student."""
    _check_grid(teacher, student)
    for stem, head in zip(student.stems, _stem_indices(teacher, student), strict=True):
        if index_of(stem, teacher.stems) is None:
            logger.warning(
                "The teacher's %s stands for this run's %r, which the data may mean otherwise. "
                "A new run should take the teacher's name.",
                teacher.stems[head],
                stem,
            )
    return override(teacher, student.values_of(student.device_fields))


def check_stems(teacher: ModelConfig, student: ModelConfig) -> None:
    """Refuses a new student that has a stem which the teacher does not estimate."""
    for stem in student.stems:
        if index_of(stem, teacher.stems) is None:
            known = ", ".join(teacher.stems)
            raise UserError(f"model.stems: the teacher has no stem {stem!r}. Choose from: {known}.")


def resumed_teacher(spec: str, yaml: str | None, student: ModelConfig) -> Model:
    """The teacher as a stored run knew it, which may be without a YAML that is found today."""

    def suitable(search: bool) -> Model:
        teacher = load_model(spec, yaml, search=search)
        _check_grid(teacher.config, student)
        _stem_indices(teacher.config, student)
        return teacher

    try:
        return suitable(search=True)
    except UserError:
        with contextlib.suppress(UserError):
            return suitable(search=False)
        raise


def checksum(teacher: Model, *more: Model) -> int:
    """Tells a resumed run whether the teacher is still the same, wherever its file has moved."""
    total = 0
    for model in teacher, *more:
        for _, array in sorted(arrays_of(model).items()):
            total = zlib.crc32(np.ascontiguousarray(array).data, total)
    return total


def teacher_mask(teacher: Model, mixture: Mixture, student: ModelConfig) -> Mask:
    """The teacher's mask for the student's stems."""
    stems, config = np.array(_stem_indices(teacher.config, student)), teacher.config

    def mask_of(audio: Mixture) -> Mask:
        if (mask := teacher(audio).mask) is None:
            raise UserError(f"A {config.architecture} model has no mask, so it cannot teach.")
        return mask if len(stems) == 1 == mask.shape[1] else mask[:, stems]

    stft, samples = config.stft, mixture.shape[-1]
    if stft is None or config.linear_in_length or samples <= config.chunk_size:
        return mask_of(mixture)

    # Full attention costs the square of the length, and was trained on chunks. So the teacher hears
    # overlapping chunks that start on frames, and each frame comes from the middle of one.
    frames, span = np.arange(stft.frames(samples)), max(config.chunk_size // stft.hop, 1)
    margin, last_start = span // 8, -(-samples // stft.hop) - span
    chunk = frames // (span - 2 * margin)
    starts = np.clip(np.unique(chunk) * (span - 2 * margin) - margin, 0, last_start)
    padded = jnp.pad(mixture, ((0, 0), (0, 0), (0, -samples % stft.hop)))
    masks = jax.lax.map(
        lambda start: mask_of(jax.lax.dynamic_slice_in_dim(padded, start, span * stft.hop, -1)),
        starts * stft.hop,
    )
    kept = (frames[chunk == index] - start for index, start in enumerate(starts))
    middles = [masks[index, :, :, :, x[0] : x[-1] + 1] for index, x in enumerate(kept)]
    return jnp.concatenate(middles, axis=3)


def _check_grid(teacher: ModelConfig, student: ModelConfig) -> None:
    for name, ours in _mask_grid(student).items():
        theirs = _mask_grid(teacher).get(name)
        if theirs != ours:
            raise UserError(
                f"model.{name} is {ours}, but the teacher's is {theirs}. Make them equal, or "
                "learn from its stems alone: --set data.ignore_stems=true."
            )


def _mask_grid(model: ModelConfig) -> dict[str, Any]:
    """Masks can be compared only on the same frames and bins, and if they are of one kind."""
    grid = model.values_of(["architecture", "sample_rate", "channels", *model.mask_fields])
    if stft := model.stft:
        grid |= {"n_fft": stft.n_fft, "hop": stft.hop, "win_length": stft.win_length}
    return grid


def _stem_indices(teacher: ModelConfig, student: ModelConfig) -> list[int]:
    """A run may have stored the name that an earlier version gave the teacher's stem."""
    outputs = [asked_output(stem, teacher.stems) for stem in student.stems]
    heads = [output.head for output in outputs if output and not output.is_rest]
    if len(heads) < len(outputs):
        check_stems(teacher, student)
    return heads
