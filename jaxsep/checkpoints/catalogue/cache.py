"""A published model is fetched, checked and converted once, then cached."""

import dataclasses
import logging
from pathlib import Path, PurePosixPath

from jaxsep.checkpoints import exported
from jaxsep.checkpoints.catalogue.entries import Published, licence_caveat
from jaxsep.checkpoints.download import Progress, alone_in, download, log_tenths
from jaxsep.checkpoints.model_file import ModelFile, about, open_model_file
from jaxsep.checkpoints.network import DownloadError, check_online, in_hub_cache
from jaxsep.checkpoints.torch.importer import import_model
from jaxsep.checkpoints.torch.msst_config import config_from_yaml
from jaxsep.checkpoints.torch.safe_yaml import read_yaml
from jaxsep.checkpoints.torch.yaml_search import layout_in
from jaxsep.errors import UserError
from jaxsep.files import file_hash
from jaxsep.models.roformer.config import RoFormerConfig
from jaxsep.stems import index_of

logger = logging.getLogger(__name__)


def fetch(model: Published, progress: Progress | None = None) -> Path:
    """The model's file in our format, made now unless it is cached. Progress is else logged."""
    if not model.is_cached():
        with alone_in(model.folder, model.name):
            if not model.is_cached():
                _convert(model, progress or log_tenths())
    return model.converted


def announce(name: str, licence: str, url: str) -> None:
    """Says what is about to be downloaded, and warns of a licence that limits its use."""
    if caveat := licence_caveat(licence):
        logger.warning("%s: %s.", name, caveat)
    logger.info("Downloading %s (licence: %s) from %s", name, licence, url)


def _convert(model: Published, progress: Progress) -> None:
    at_hand = _at_hand(model, model.file, model.sha256)
    yaml = _at_hand(model, model.yaml) if model.yaml else None
    try:
        if not at_hand:
            check_online()
            announce(model.name, model.licence, model.url)
        if model.yaml and not yaml:  # It is small, so a wrong address shows at once.
            yaml = _download(model, model.yaml, None, lambda done, total: None)
        source = at_hand or _download(model, model.file, model.sha256, progress)
    except DownloadError as cause:
        lacking = [None if at_hand else model.file, None if yaml else model.yaml]
        urls = " and ".join(model.url_of(file) for file in lacking if file)
        built_in = ", or use the weaker one that is built in: --model small"
        raise UserError(
            f"Cannot download {model.name}: {cause}.\nTry again online, or save {urls} "
            f"in {model.folder}{built_in if model.task in ('vocals', 'instrumental') else ''}."
        ) from None
    logger.info("Converting %s, which is done only once.", model.name)
    with open_model_file(source) as file:
        config = _from_yaml(model, file, yaml) if yaml else model.config
        assert isinstance(config, RoFormerConfig)
        exported.save_model(model.converted, import_model(file, config))
    if not at_hand:
        source.unlink()


def _from_yaml(model: Published, file: ModelFile, yaml: Path) -> RoFormerConfig:
    """The author's config, under our names for the stems."""
    layout = layout_in(file)
    with about(yaml):
        document = read_yaml(yaml)
        config = config_from_yaml(document, layout, warn=logger.debug)
    # The programs that these models are usually run with keep the lowest bin.
    config = dataclasses.replace(config, zero_dc=config.zero_dc and "zero_dc" in document["model"])
    ours = model.config.stems
    if len(config.stems) != len(ours):
        return config
    # The YAML is the authority on the order of the heads.
    places = [index_of(stem, ours) for stem in config.stems]
    unplaced = (name for place, name in enumerate(ours) if place not in places)
    stems = tuple(next(unplaced) if place is None else ours[place] for place in places)
    return dataclasses.replace(config, stems=stems, rest=model.config.rest)


def _place_of(model: Published, file: str) -> Path:
    return model.folder / PurePosixPath(file).name


def _at_hand(model: Published, file: str, sha256: str | None = None) -> Path | None:
    """A published file, if it was put into the model's folder or is in Hugging Face's cache."""

    def is_right(path: Path) -> bool:
        with about(path):
            return sha256 is None or file_hash(path) == sha256

    if (placed := _place_of(model, file)).exists():
        if not is_right(placed):
            raise UserError(f"{placed} has the wrong SHA-256 for {model.name}. Remove it.")
        return placed
    found = in_hub_cache(*model.hub, file) if model.hub else None
    return found if found and is_right(found) else None


def _download(model: Published, file: str, sha256: str | None, progress: Progress) -> Path:
    path, on_hub = _place_of(model, file), bool(model.hub) and "://" not in file
    download(model.url_of(file), path, sha256, progress, on_hub=on_hub, size=model.size)
    return path
