"""Finding and reading config files, and changing their fields from the command line.

A config file is Python that defines `variants: dict[str, Config]`, with the key "default". Or
it is the YAML of `msst`.
"""

import os
import re
import runpy
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import yaml

import jaxsep
from jaxsep import plugins
from jaxsep.checkpoints.load import fits_yaml
from jaxsep.data.config import NO_AUGMENTATION
from jaxsep.errors import UserError, suggestion
from jaxsep.settings import override, to_dict
from jaxsep.training import msst_yaml
from jaxsep.training.config import Config


def load_config(spec: str | os.PathLike[str]) -> Config:
    """Reads a training config. A Python file is run, and may import the files beside it.

    Args:
        spec: `FILE.py[:VARIANT]`, `NAME[:VARIANT]` for one of ours, such as "wsa:small", or the
            YAML of an `msst` RoFormer.
    """
    name, variant = _split(os.fspath(spec))
    path = _find(name)
    variants = {"default": msst_yaml.read_config(path)} if is_yaml(path) else _read(path)
    if variant not in variants:
        raise UserError(f"{path} has no variant {variant!r}. {suggestion(variant, variants)}")
    return variants[variant]


def is_yaml(spec: str | os.PathLike[str]) -> bool:
    return Path(spec).suffix.lower() in msst_yaml.SUFFIXES


def with_yaml_for_init(config: Config, spec: str) -> Config:
    """A YAML that gives the config also describes a PyTorch `init` that it fits."""
    train, path = config.train, Path(spec).expanduser()
    if is_yaml(path) and train.init and not train.init_config and fits_yaml(train.init, path):
        return override(config, {"train.init_config": str(path)})
    return config


def default_workdir(spec: str) -> str:
    name, variant = _split(spec)
    return f"runs/{Path(name).stem}" + ("" if variant == "default" else f"-{variant}")


def apply_settings(config: Config, assignments: Iterable[str]) -> Config:
    """Applies each `dotted.name=value`. A model field set here outranks the teacher's.

    Two groups take a word: `train.schedule=KIND` and `data.augment=none`.
    """
    fields = to_dict(config)
    changes: dict[str, Any] = {}
    for assignment in assignments:
        name, equals, text = (part.strip() for part in assignment.partition("="))
        if not (name and equals):
            raise UserError(f"--set {assignment}: write dotted.name=value, as in train.seed=1.")
        if name == "data.augment" and text.lower() in ("none", "null", "off", "false"):
            changes[name] = to_dict(NO_AUGMENTATION)
        elif name == "train.schedule" and text.isalpha():
            changes["train.schedule.kind"] = text.lower()
        else:
            changes[name] = _parse(name, text, is_list=isinstance(_lookup(fields, name), list))
    if "model.dtype" in changes and config.train.precision == "auto":
        changes.setdefault("train.precision", None)  # A type that is asked for is the one used.
    config = override(config, changes)
    set_here = [name.split(".")[1] for name in changes if name.startswith("model.")]
    if set_here and config.train.source:
        own = list(dict.fromkeys([*config.train.own_fields, *set_here]))
        config = override(config, {"train.own_fields": own})
    return config


def _split(spec: str) -> tuple[str, str]:
    if match := re.fullmatch(r"(.+):([^:/\\]*)", spec):
        return match[1], match[2] or "default"
    return spec, "default"


def _find(name: str) -> Path:
    path = Path(name).expanduser()
    if is_yaml(path):
        return path
    if path.is_file():
        if path.suffix.lower() != ".py":
            raise UserError(f"{path} is no config: --config takes a Python file, a YAML or a name.")
        plugins.allow_imports_beside(path)
        return path
    package = Path(jaxsep.__file__).parent
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    ours = {file.stem: file for file in folder.glob("[!_]*.py")}
    if path.parent in (Path(), Path("configs")) and path.stem in ours:
        return ours[path.stem]
    raise UserError(f"There is no config {name}. {suggestion(path.stem, ours)}")


def _read(path: Path) -> dict[str, Config]:
    with plugins.errors_of(path):
        variants = runpy.run_path(str(path)).get("variants")
    if not isinstance(variants, dict) or not all(isinstance(v, Config) for v in variants.values()):
        raise UserError(f'{path} must define variants = {{"default": Config(...)}}.')
    return variants


def _lookup(fields: Any, name: str) -> Any:
    for part in name.split("."):
        fields = fields.get(part) if isinstance(fields, dict) else None
    return fields


def _parse(name: str, text: str, *, is_list: bool) -> Any:
    """Words stay text, for the field's type to convert: a stem may be called `no` or `808`."""
    if text.lower() in ("none", "null"):
        return None
    if is_list and not text.startswith("["):
        items = text[1:-1] if text.startswith("(") and text.endswith(")") else text
        return [item.strip(" '\"") for item in items.split(",") if item.strip()]
    if not text.startswith(("[", "{", "'", '"')):
        return text
    try:
        return yaml.load(text, Loader=yaml.BaseLoader)
    except yaml.YAMLError:
        raise UserError(
            f"--set {name}: cannot read {text}. Write a list as a,b or [a,b]."
        ) from None
