"""A PyTorch RoFormer as one of ours: its weights, and the YAML that goes with them."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import jax.numpy as jnp
import numpy as np

from jaxsep.checkpoints.model_file import ModelFile, about
from jaxsep.checkpoints.tensors import OnDemand, StoredTensor
from jaxsep.checkpoints.torch.guess import guess_config
from jaxsep.checkpoints.torch.msst_config import config_from_yaml
from jaxsep.checkpoints.torch.roformer_names import from_torch, torch_shapes
from jaxsep.checkpoints.torch.safe_yaml import read_yaml
from jaxsep.checkpoints.torch.yaml_search import find_yaml, layout_in
from jaxsep.checkpoints.torch.yaml_search import yaml_beside as yaml_beside
from jaxsep.errors import UserError
from jaxsep.models.base import Model
from jaxsep.models.roformer.config import RoFormerConfig


def import_model(file: ModelFile, config: RoFormerConfig | Path | None) -> Model:
    """`config` is the model's own, or its YAML. Without it, one is looked for, or else guessed."""
    if not isinstance(config, RoFormerConfig):
        config = find_config(file, config)
    with about(file.path):
        _check_shapes(file.tensors, config)
        return from_torch(config, OnDemand(file.tensors, lambda name: _read(file.tensors, name)))


def find_config(
    file: ModelFile, yaml: Path | None, names: Sequence[str] | None = None, *, search: bool = True
) -> RoFormerConfig:
    """The config from `yaml`, else from the YAML that `yaml_search` finds, else a guess.

    `names` overrule what those call the stems.
    """
    layout = layout_in(file)
    if yaml := yaml or find_yaml(file.path, layout, search=search):
        with about(yaml):
            return config_from_yaml(read_yaml(yaml), layout, names)
    with about(file.path):
        return guess_config(layout, file.path.name, names)


def _check_shapes(tensors: Mapping[str, StoredTensor], config: RoFormerConfig) -> None:
    """Before any is read, so that the model takes no more memory than the file accounts for."""
    for name, shape in torch_shapes(config).items():
        if name in tensors and tensors[name].shape != shape:
            raise UserError(f"{name} has shape {tensors[name].shape}, but the model needs {shape}.")


def _read(tensors: Mapping[str, StoredTensor], name: str) -> np.ndarray:
    tensor = tensors[name]
    if not jnp.issubdtype(tensor.dtype, jnp.floating):
        raise UserError(f"{name} is of type {tensor.dtype}. Use unquantised weights.")
    array = tensor.read()
    with np.errstate(invalid="ignore"):
        if not np.isfinite(array).all():
            raise UserError(f"{name} holds NaN or infinity. Use an earlier checkpoint.")
    return array
