"""Our format: one safetensors file, with a version and the model's config in its metadata."""

import dataclasses
import json
import os
from typing import Any

import jax
import numpy as np
from flax import nnx

from jaxsep.checkpoints.limits import check_sizes
from jaxsep.checkpoints.model_file import VERSION_KEY, ModelFile, about
from jaxsep.checkpoints.safetensors_file import write_safetensors
from jaxsep.checkpoints.tensors import OnDemand, damaged
from jaxsep.errors import UserError
from jaxsep.models.base import Model, ModelConfig
from jaxsep.models.layers import Packable
from jaxsep.models.packed import Form, Packed
from jaxsep.models.registry import abstract_model, check_known, model_config, plugin_of
from jaxsep.models.weights import (
    arrays_of,
    model_from_arrays,
    packables_of,
    packed,
    unpacked,
    variables_of,
)
from jaxsep.native.ops import PANEL, panel_shape
from jaxsep.settings import to_dict

VERSION = 1
INT8_VERSION = 2
"""Only files with int8 weights have this version, so older releases go on reading the others."""
_STEPS = ".steps"
# Left out at their defaults, since version 0.1.0 refuses a field that it does not know.
_NEWER_FIELDS = "rest", "pooled_sinks", "features"


def save_model(
    path: str | os.PathLike[str], model: Model, *, half: bool = False, int8: bool = False
) -> None:
    """Writes a model of any architecture. The file appears whole or not at all.

    With `half`, trained weights are rounded to float16. They are float32 again once loaded. With
    `int8`, the weights of dense layers are stored as int8 products take them.
    """
    if half and int8:
        raise UserError("half and int8 are two ways to store the weights. Choose one.")
    config = to_dict(model.config)
    config.pop("attention_backend", None)  # A choice for one machine, and the file may travel.
    for field in dataclasses.fields(model.config):
        if field.name in _NEWER_FIELDS and config[field.name] == field.default:
            del config[field.name]
    metadata = {VERSION_KEY: str(INT8_VERSION if int8 else VERSION), "config": json.dumps(config)}
    metadata |= plugin_of(model.config.architecture)
    store = _quantised if int8 else _halved if half else arrays_of
    write_safetensors(path, store(model if int8 else unpacked(model)), metadata)


def _quantised(model: Model) -> dict[str, Any]:
    arrays = arrays_of(packed(model, Form("int8", "native")))
    for name in packables_of(model):
        kernel = jax.device_get(arrays[name])
        arrays |= {name: kernel.values, name + _STEPS: kernel.scales_and_sums[..., 0, :]}
    return arrays


def _halved(model: Model) -> dict[str, np.ndarray]:
    """Rotary frequencies and batch statistics need their precision, and large weights the range."""
    arrays = {}
    for name, variable in variables_of(model).items():
        array = np.asarray(variable.get_value())
        fits = isinstance(variable, nnx.Param) and np.abs(array).max() <= np.finfo(np.float16).max
        arrays[name] = array.astype(np.float16) if fits else array
    return arrays


def read_model(file: ModelFile, *, keep_int8: bool = False) -> Model:
    """With `keep_int8`, stored int8 weights stay so, and the model serves for inference only."""
    config = read_config(file)
    has_int8 = int(file.metadata[VERSION_KEY]) == INT8_VERSION
    modules = packables_of(abstract_model(config)) if has_int8 else {}

    def read(name: str) -> Any:
        if name in modules:
            return _read_int8(file, name, modules[name])
        return file.tensors[name].read()

    names = dict.fromkeys(file.tensors.keys() - {name + _STEPS for name in modules})
    with about(file.path):
        model = model_from_arrays(config, OnDemand(names, read))
    return unpacked(model) if has_int8 and not keep_int8 else model


def _read_int8(file: ModelFile, name: str, module: Packable) -> Packed:
    *stack, inputs, outputs = jax.eval_shape(module.to_matrices, module.kernel.get_value()).shape
    panels = panel_shape(inputs, outputs, np.int8)

    def read(part: str, dtype: str, *shape: int) -> np.ndarray:
        found = file.tensors.get(part)
        if found is None or (found.dtype.name, found.shape) != (dtype, (*stack, *shape)):
            raise damaged(f"{part} should be {dtype} of shape {(*stack, *shape)}")
        return found.read()

    values, steps = read(name, "int8", *panels), read(name + _STEPS, "float32", panels[0] * PANEL)
    return Packed.stored(values, steps, inputs, outputs, module.turned)


def read_config(file: ModelFile) -> ModelConfig:
    with about(file.path):
        try:
            version = int(file.metadata[VERSION_KEY])
            known = version in (VERSION, INT8_VERSION)
            fields = json.loads(file.metadata["config"]) if known else None
        except (KeyError, ValueError, RecursionError):
            raise damaged("its metadata cannot be read") from None
        if not known:
            raise UserError(
                f"its format is version {version}, and this jaxsep reads up to version "
                f"{INT8_VERSION}. Upgrade jaxsep."
            )
        if isinstance(fields, dict):
            check_known(str(fields.get("architecture")), file.metadata.get("plugin"))
        config = model_config(fields)  # type: ignore[arg-type]
        check_sizes(config)
        return config
