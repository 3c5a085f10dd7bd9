"""Starting from another model: its architecture, and whichever of its weights fit."""

import dataclasses
import logging
import re
from collections.abc import Iterable

import numpy as np

from jaxsep.arrays import Arrays
from jaxsep.errors import UserError, suggestion
from jaxsep.models.base import Model, ModelConfig
from jaxsep.models.registry import abstract_model, create_model
from jaxsep.models.weights import arrays_of
from jaxsep.settings import override, to_dict
from jaxsep.stems import index_of, meaning
from jaxsep.training.config import Config
from jaxsep.training.state import replicate

logger = logging.getLogger(__name__)


def adopt_architecture(config: Config, source: ModelConfig | None) -> Config:
    """`config` with the model spelt out: `source`, if any, but for the config's own fields."""
    model = config.model
    if source is not None:
        if source.architecture != model.architecture:
            raise UserError(
                f"This config trains a {model.architecture} model, but "
                f"{config.train.source} is a {source.architecture} model. "
                "Choose another config."
            )
        fields = to_dict(model)
        for name in set(config.train.own_fields) - fields.keys():
            raise UserError(
                f"train.own_fields: no model field {name!r}. {suggestion(name, fields)}"
            )
        changes = {name: fields[name] for name in fields.keys() & config.own_fields}
        if list(map(meaning, changes.get("stems", source.stems))) != list(
            map(meaning, source.stems)
        ):
            changes["rest"] = model.rest  # The source's is the rest of another stem.
        model = override(source, changes)
    return override(config, {"model": abstract_model(model).config})


def log_replaced(given: ModelConfig, adopted: ModelConfig) -> None:
    """Names the fields that a config had set its own way, and that another model has replaced."""
    usual = {field.name: field.default for field in dataclasses.fields(given)}
    names = [
        n for n, x in given.values_of(usual).items() if x not in (usual[n], getattr(adopted, n))
    ]
    if names:
        logger.info(
            "From that model, not the config: %s. --set model.NAME outranks it.", ", ".join(names)
        )


def first_weights(config: Config, source: Model | None) -> Arrays:
    """Copies of the source's weights, and fresh ones where it has none."""
    model, shapes = config.model, arrays_of(abstract_model(config.model))
    if source is None:
        return _fresh(config, shapes)

    origin, theirs = config.train.source, arrays_of(source)
    weights, used = {}, set()
    for name, wanted in shapes.items():
        their_name = _name_in_source(name, model, source.config)
        if their_name not in theirs:
            continue
        if theirs[their_name].shape == wanted.shape:
            weights[name] = replicate(theirs[their_name], copy=True)
            used.add(their_name)
        elif not _may_be_resized(name, model, source.config):
            changed = _changed_fields(model, source.config)
            raise UserError(
                f"{origin} does not fit: {name} has shape {theirs[their_name].shape} there and "
                f"{wanted.shape} here. The models differ in {changed}; leave those as they are, or "
                "set train.fresh_weights=true."
            )

    logger.info("Starting from the weights of %s.", origin)
    fresh = shapes.keys() - weights.keys()
    if added := [stem for stem in model.stems if index_of(stem, source.config.stems) is None]:
        how = "new heads are trained" if fresh else "its output layers are retrained"
        logger.info("It does not separate %s, so %s.", ", ".join(added), how)
    if unused := theirs.keys() - used:
        logger.info("Left behind: %s.", _modules(unused))
    if fresh:
        logger.info("Freshly initialised: %s.", _modules(fresh))
        weights |= _fresh(config, fresh)
    return weights


def _fresh(config: Config, names: Iterable[str]) -> Arrays:
    """From the model's own initialisers.

    Passing through NumPy gives each a buffer of its own, which donation needs, and a fixed dtype,
    without which the second step would compile again.
    """
    arrays = arrays_of(create_model(config.model, config.train.seed))
    return {name: replicate(np.asarray(arrays.pop(name)), copy=True) for name in names}


def _name_in_source(name: str, model: ModelConfig, source: ModelConfig) -> str | None:
    """A stem's own module is found by the stem's name."""
    if not (
        model.stem_modules and (head := re.fullmatch(rf"{model.stem_modules}\.(\d+)\.(.+)", name))
    ):
        return name
    if model.stems == source.stems or int(head[1]) >= len(model.stems):
        return name
    index = index_of(model.stems[int(head[1])], source.stems)
    return None if index is None else f"{model.stem_modules}.{index}.{head[2]}"


def _may_be_resized(name: str, model: ModelConfig, source: ModelConfig) -> bool:
    """Whether a resizable field, such as the stems, explains another shape."""
    like_source = override(model, source.values_of([*model.resizable_fields, "rest"]))
    before = arrays_of(abstract_model(like_source)).get(name)
    return before is not None and before.shape == arrays_of(abstract_model(source))[name].shape


def _changed_fields(model: ModelConfig, source: ModelConfig) -> str:
    theirs = to_dict(source)
    return ", ".join(f"model.{n}" for n, value in to_dict(model).items() if value != theirs[n])


def _modules(names: Iterable[str]) -> str:
    return ", ".join(sorted({".".join(name.split(".")[:2]) for name in names}))
