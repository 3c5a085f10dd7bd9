"""Finding a PyTorch checkpoint's YAML among those in its folder."""

import logging
from collections.abc import Callable, Iterable
from pathlib import Path, PurePath
from typing import TypeVar

from jaxsep.checkpoints.model_file import ModelFile, about, open_model_file
from jaxsep.checkpoints.torch.layout import Layout, layout_of
from jaxsep.checkpoints.torch.msst_config import Mismatch, config_from_yaml, fitting_options
from jaxsep.checkpoints.torch.safe_yaml import read_yaml
from jaxsep.errors import UserError

logger = logging.getLogger(__name__)

P = TypeVar("P", bound=PurePath)
SUFFIXES = (".yaml", ".yml")
_MOST_LISTED = 12


def yamls_in_folder(path: Path) -> list[Path]:
    """The YAMLs beside a file."""
    try:
        files = [file for file in path.parent.iterdir() if file.suffix.lower() in SUFFIXES]
    except OSError:
        return []
    return sorted(file for file in files if file != path)


def own_yaml(path: PurePath, yamls: list[P]) -> P | None:
    """The one that has the checkpoint's own name, with or without its suffix."""
    return next(iter(_called([path.stem, path.name], yamls)), None)


def yaml_beside(path: Path) -> tuple[Path | None, Path | None]:
    """The YAML of the checkpoint's own name, and the folder's config.yaml, in any letter case."""
    yamls = yamls_in_folder(path)
    return own_yaml(path, yamls), next(iter(_called(["config"], yamls)), None)


def layout_in(file: ModelFile) -> Layout:
    """What an open checkpoint's shapes tell. An error names the file."""
    with about(file.path):
        return layout_of({name: tensor.shape for name, tensor in file.tensors.items()})


def find_yaml(
    path: Path, layout: Layout, *, search: bool = True, log: Callable[[int, str], None] = logger.log
) -> Path | None:
    """The checkpoint's YAML, if it has one. Without `search`, only `yaml_beside` is tried."""
    own = own_yaml(path, yamls := yamls_in_folder(path))
    likely = _called(with_config(path) if search else (), yamls) + _called(["config"], yamls)
    for yaml in [own] if own else likely:
        try:
            with about(yaml):
                fitting_options(read_yaml(yaml), layout)
        except Mismatch as error:
            if own:
                raise
            log(logging.WARNING, f"Not using {error}")
        else:
            log(logging.INFO, f"Using {yaml} with {path.name}.")
            return yaml
    fitting = [yaml for yaml in yamls if search and _fits(yaml, layout)]
    if len({_reading(yaml, layout) for yaml in fitting}) > 1:
        listed = ", ".join(yaml.name for yaml in fitting[:_MOST_LISTED])
        more = f" and {len(fitting) - _MOST_LISTED} more" if fitting[_MOST_LISTED:] else ""
        raise UserError(
            f"{path}: several YAMLs beside it fit these weights: {listed}{more}.\n"
            f"Name the right one with --model-config, or call it {path.stem}.yaml."
        )
    if fitting:
        log(logging.WARNING, f"Using {fitting[0]}, as no other config there fits {path.name}.")
    return next(iter(fitting), None)


def yaml_in_use(path: Path) -> Path | None:
    """What `find_yaml` would give, quietly. The file is opened only if there is a choice."""
    own, shared = yaml_beside(path)
    if own or yamls_in_folder(path) in ([], [shared]):
        return own or shared
    try:
        with open_model_file(path) as file:
            return shared if file.is_ours else find_yaml(path, layout_in(file), log=lambda *_: None)
    except UserError:  # Loading will report it.
        return None


def with_config(path: PurePath) -> list[str]:
    """config_X and X_config for a checkpoint X, and the same with hyphens."""
    return [name for s in "_-" for name in (f"config{s}{path.stem}", f"{path.stem}{s}config")]


def _called(stems: Iterable[str], yamls: list[P]) -> list[P]:
    names = [stem + suffix for stem in stems for suffix in SUFFIXES]
    exact = [yaml for name in names for yaml in yamls if yaml.name == name]
    alike = [yaml for name in names for yaml in yamls if yaml.name.lower() == name.lower()]
    return list(dict.fromkeys(exact + alike))


def _fits(yaml: Path, layout: Layout) -> bool:
    try:
        fitting_options(read_yaml(yaml), layout)
    except UserError:
        return False
    return True


def _reading(yaml: Path, layout: Layout) -> object:
    """Equal for two YAMLs that give the same model, between which there is nothing to choose."""
    try:
        return config_from_yaml(read_yaml(yaml), layout, warn=lambda warning: None)
    except UserError:
        return yaml
