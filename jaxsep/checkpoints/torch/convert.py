"""Writing a model for PyTorch, and making sure that a conversion loses no file."""

import logging
import os
from pathlib import Path

from jaxsep.checkpoints.load import Spec, resolve
from jaxsep.checkpoints.safetensors_file import write_safetensors
from jaxsep.checkpoints.torch.msst_config import yaml_of
from jaxsep.checkpoints.torch.roformer_names import to_torch
from jaxsep.checkpoints.torch.writer import write_torch
from jaxsep.checkpoints.torch.yaml_search import yaml_beside, yaml_in_use
from jaxsep.errors import UserError
from jaxsep.files import atomic_path, check_local
from jaxsep.models.base import Model
from jaxsep.models.roformer.config import RoFormerConfig

logger = logging.getLogger(__name__)

TORCH_SUFFIXES = (".ckpt", ".pt", ".pth")


def check_output(
    spec: Spec, config: Spec | None, output: Path, *, torch: bool, overwrite: bool
) -> None:
    """Refuses to replace the model or its YAML, and without `overwrite` any other file."""
    check_local(output, "The output")
    source, yaml = resolve(spec, config)
    inputs = [yaml if isinstance(yaml, Path) else None]
    if isinstance(source, Path):
        inputs += [source, *yaml_beside(source), None if yaml else yaml_in_use(source)]
    if os.path.isdir(output):
        raise UserError(f"{output} is a folder. Name a file, such as model.safetensors.")
    if output.suffix.lower() in (".yaml", ".yml"):
        raise UserError(f"{output} is a YAML's name. Name the model; a YAML is --model-config.")
    for path in filter(os.path.exists, output_files(output, torch)):
        if any(given and given.exists() and path.samefile(given) for given in inputs):
            raise UserError(f"{path} belongs to the model being read. Choose another output name.")
        if not overwrite:
            raise UserError(f"{path} exists. Choose another output name, or pass --overwrite.")


def save_torch(path: Path, model: Model) -> None:
    """Writes the state dict under msst's names, and its YAML beside it."""
    config = model.config
    if not isinstance(config, RoFormerConfig):
        raise UserError(f"Only RoFormers have a PyTorch form, and this is a {config.architecture}.")
    if config.features != "complex":
        raise UserError("No PyTorch model reads magnitudes. Convert this one to our own format.")
    if config.learned_sinks < config.sinks:
        raise UserError("No PyTorch model has pooled sinks. Convert this one to our own format.")
    text, arrays = yaml_of(config), to_torch(model)
    with atomic_path(path.with_suffix(".yaml")) as temporary:
        temporary.write_text(text, encoding="utf-8")
        if path.suffix.lower() == ".safetensors":
            write_safetensors(path, arrays, {"format": "pt"})
        else:
            write_torch(path, arrays)
    if config.sinks:
        logger.warning("msst has no attention sinks: this file needs a model with `sink_tokens`.")
    elif config.window is not None:
        logger.warning("msst has no attention window: it will let every frame see all others.")


def output_files(output: Path, torch: bool) -> list[Path]:
    return [output, output.with_suffix(".yaml")] if torch else [output]
