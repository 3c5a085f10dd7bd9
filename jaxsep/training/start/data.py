"""Opening a run's data, and checking that it suits the run."""

import contextlib
import logging
from collections.abc import Sequence

from etils import epath

from jaxsep.data.dataset import Dataset, Track, open_dataset
from jaxsep.data.layouts.assembly import equally_long
from jaxsep.data.layouts.plain import NEEDS_TEACHER, has_stems
from jaxsep.data.spelling import check_spelt, looks_like_stem
from jaxsep.errors import UserError
from jaxsep.training.config import Config
from jaxsep.training.run import resume
from jaxsep.training.start.teacher_stems import plain_reading

logger = logging.getLogger(__name__)


def open_data(config: Config, folder: epath.Path) -> Dataset:
    """Makes the checks that need no model to be loaded."""
    dataset = _as_first_read(_read(config), folder)
    train, root, valid_root = config.train, dataset.name, config.data.valid_root
    logger.info("%s", dataset.summary())
    if not (tracks := _training_tracks(dataset)):
        kinds = "validation and test" if valid_root else "test"
        raise UserError(
            f"{root} has only {kinds} tracks. Give --data a folder that has training ones."
        )
    if "stems" in config.own_fields or not train.source:
        check_training_stems(config, dataset)
        if valid_root:
            _check_stems(config, dataset.tracks("valid"), f"--valid {valid_root}")
    if not (train.teacher or train.init):
        _warn_of_albums(tracks, config.model.stems)
    if valid_root and not train.validate_every:
        logger.warning("--valid is not used, as validation is off. Set train.validate_every.")
    if train.validate_every and not dataset.tracks("valid"):
        raise UserError(
            f"{root} has no track to validate on. Add songs or raise data.valid_share, "
            "or train without validation: --set train.validate_every=none."
        )
    return dataset


def for_adopted_stems(dataset: Dataset, given: Config, adopted: Config) -> Dataset:
    """Folders that were taken for albums may be named after stems that another model brought."""
    new = set(adopted.model.stems) - set(given.model.stems)
    return (
        _read(adopted)
        if has_plain_songs(dataset) and not all(map(looks_like_stem, new))
        else dataset
    )


def has_plain_songs(dataset: Dataset) -> bool:
    return not all(track.stems for track in dataset.used_tracks())


def check_training_stems(config: Config, dataset: Dataset) -> None:
    _check_stems(config, _training_tracks(dataset), f"The training split of {dataset.name}")


def _read(config: Config) -> Dataset:
    plain = plain_reading(config.model.stems) if config.train.teacher else None
    if config.data.ignore_stems and not plain:
        raise UserError(f"data.ignore_stems makes every song a plain one. {NEEDS_TEACHER}")
    return open_dataset(config.data, plain=plain)


def _as_first_read(dataset: Dataset, folder: epath.Path) -> Dataset:
    """A run of an earlier version goes on with the tracks and stems that it began with."""
    if (first := resume.data_fingerprint(folder)) in (None, dataset.fingerprint()):
        return dataset
    with contextlib.suppress(UserError):
        if (released := open_dataset(dataset.config, released=True)).fingerprint() == first:
            logger.warning(
                "%s goes on with its data as an earlier version read it, which may mix a sound in "
                "twice or miss a song. For today's reading, start a new run from it with --init.",
                folder,
            )
            return released
    return dataset


def _training_tracks(dataset: Dataset) -> list[Track]:
    return [track for root, _ in dataset.roots for track in root.tracks("train")]


def _check_stems(config: Config, tracks: Sequence[Track], where: str) -> None:
    """Plain songs will have whichever stems the model needs."""
    if not all(track.stems for track in tracks):
        return
    try:
        check_spelt(config.model.stems, {stem for track in tracks for stem in track.stems}, where)
    except UserError as error:
        if has_stems(tracks, config.model.stems):
            raise
        raise UserError(f"{error}\n{NEEDS_TEACHER}") from None


def _warn_of_albums(tracks: Sequence[Track], stems: Sequence[str]) -> None:
    for track in tracks:
        if not (has_stems([track], stems) or equally_long(track)):
            return logger.warning(
                "%s is read as stems, though none has a known name. If they are whole songs, they "
                "need --teacher.",
                track.name,
            )
