"""From whatever a user calls a model to the model.

That is a known name, a run folder or one of its checkpoints, a file in our format, or a PyTorch
checkpoint. Folders and files may be in a bucket, and files on Hugging Face.
"""

import contextlib
import dataclasses
import hashlib
import logging
import os
import re
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxsep import buckets
from jaxsep.checkpoints import catalogue, exported
from jaxsep.checkpoints.catalogue import BUNDLED, PUBLISHED, Published, bundled_file
from jaxsep.checkpoints.catalogue.hub import PREFIX, HubFile
from jaxsep.checkpoints.model_file import about, open_model_file
from jaxsep.checkpoints.torch.importer import find_config, import_model
from jaxsep.checkpoints.torch.msst_config import Mismatch, fitting_options
from jaxsep.checkpoints.torch.safe_yaml import read_yaml
from jaxsep.checkpoints.torch.yaml_search import layout_in, own_yaml, yaml_in_use, yamls_in_folder
from jaxsep.errors import UserError, suggestion
from jaxsep.models.base import Model
from jaxsep.models.weights import arrays_of, model_from_arrays
from jaxsep.runtime.forks import check_not_forked
from jaxsep.settings import override
from jaxsep.stems import assign_names

logger = logging.getLogger(__name__)

Spec = str | os.PathLike[str]

NAMES = (*PUBLISHED, *BUNDLED)
_SAMPLE_BYTES = 1 << 18


@dataclasses.dataclass(frozen=True)
class Run:
    """A run folder, which may lie in cloud storage."""

    location: str
    step: int | None = None
    """None for its best checkpoint."""


@dataclasses.dataclass(frozen=True)
class BucketFile:
    location: str

    def exists(self) -> bool:
        buckets.check(self.location)
        return buckets.version(self.location) is not None

    def identity(self) -> str:
        """Changes when the file, or a YAML beside it, is written."""
        return " ".join(f"{path} {buckets.version(path)}" for path in self._with_yamls())

    @contextlib.contextmanager
    def copied(self) -> Iterator[Path]:
        """The file on a disk, with its YAMLs beside it. Errors go on naming the bucket."""
        paths = self._with_yamls()
        with tempfile.TemporaryDirectory(prefix="jaxsep-model-") as folder:
            for path in paths:
                buckets.download(path, Path(folder, path.name))
            try:
                yield Path(folder, paths[0].name)
            except UserError as error:
                raise UserError(str(error).replace(folder, str(paths[0].parent))) from None

    def _with_yamls(self) -> list[Any]:
        from etils import epath

        path: Any = epath.Path(self.location)
        with buckets.explained(path):
            yamls = yamls_in_folder(path)
        return [path, own] if (own := own_yaml(path, yamls)) else [path, *yamls]


File = Path | BucketFile | HubFile


def load_model(
    spec: Spec, config: Spec | None = None, *, search: bool = True, keep_int8: bool = False
) -> Model:
    """The model that `spec` names.

    Args:
        spec: A MODEL. One that ends in `:stems=A,B` has its stems called so.
        config: The YAML of a PyTorch checkpoint.
        search: Whether to look for that under other names than the checkpoint's and config.yaml.
        keep_int8: Leaves stored int8 weights as they are. Such a model serves for inference only.
    """
    check_not_forked()
    (source, yaml), (spec, names) = resolve(spec, config), split_names(spec)
    if isinstance(source, Published):
        return _renamed(_load_published(source, spec), names, spec)
    if isinstance(source, Run):
        from jaxsep.checkpoints import runs  # Orbax is slow to import.

        return _renamed(runs.load_run_model(source.location, source.step), names, spec)
    with contextlib.ExitStack() as stack:

        def on_disk(file: File) -> Path:
            if isinstance(file, HubFile):
                return file.fetch()
            return file if isinstance(file, Path) else stack.enter_context(file.copied())

        given = on_disk(yaml) if yaml else None
        file = stack.enter_context(open_model_file(on_disk(source)))
        if not file.is_ours:
            if names:
                _assigned(names, layout_in(file).options["num_stems"], spec)
            return import_model(file, find_config(file, given, names, search=search))
        if yaml:
            raise _needs_no_yaml(spec)
        return _renamed(exported.read_model(file, keep_int8=keep_int8), names, spec)


def split_names(spec: Spec) -> tuple[Spec, tuple[str, ...] | None]:
    """A MODEL without the `:stems=A,B` at its end, and those names if it has them."""
    text = os.fspath(spec)
    found = re.fullmatch(r"(.+):stems=(.*)", text, re.IGNORECASE)
    if not found or os.path.exists(os.path.expanduser(text)):
        return spec, None
    names = tuple(filter(None, map(str.strip, found[2].split(","))))
    _assigned(names, len(names), text)
    return found[1], names


def known_stems(spec: Spec) -> tuple[tuple[str, ...], str | None] | None:
    """A published model's `stems` and `rest`, known before it is downloaded. None for others."""
    if not isinstance(source := resolve(spec)[0], Published):
        return None
    (spec, names), config = split_names(spec), source.config
    return _assigned(names, len(config.stems), spec) if names else (config.stems, config.rest)


def _load_published(published: Published, spec: Spec) -> Model:
    if os.path.exists(spec):
        logger.info("Using the published %s. For the one in this folder, write ./%s", spec, spec)
    with open_model_file(catalogue.fetch(published)) as file:
        model = exported.read_model(file)
    # The cached file may come from a version that had this wrong.
    return _changed(model, published.config.values_of(["zero_dc"]))


def _assigned(names: Sequence[str], heads: int, spec: Spec) -> tuple[tuple[str, ...], str | None]:
    try:
        return assign_names(names, heads)
    except UserError as error:
        raise UserError(f"{spec}: {error}") from None


def _renamed(model: Model, names: Sequence[str] | None, spec: Spec) -> Model:
    if not names:
        return model
    stems, rest = _assigned(names, len(model.config.stems), spec)
    return _changed(model, {"stems": stems, "rest": rest})


def _changed(model: Model, changes: dict[str, Any]) -> Model:
    if model.config.values_of(changes) == changes:
        return model
    return model_from_arrays(override(model.config, changes), arrays_of(model))


def check_model(spec: Spec, config: Spec | None = None) -> None:
    """Raises at once if there is no such model. It reads no weights and downloads nothing."""
    resolve(spec, config)


def fits_yaml(spec: Spec, yaml: Path) -> bool:
    """Whether `spec` is a PyTorch checkpoint on a disk, with the shapes that this YAML gives."""
    if not os.path.isfile(path := os.path.expanduser(split_names(spec)[0])):
        return False
    with open_model_file(Path(path)) as file, contextlib.suppress(Mismatch):
        return not file.is_ours and bool(fitting_options(read_yaml(yaml), layout_in(file)))
    return False


def model_identity(spec: Spec, config: Spec | None = None) -> str:
    """A short text that changes when the model's weights, its YAML or its stems' names do."""
    names = split_names(spec)[1]
    return _identity(*resolve(spec, config)) + (f":stems={','.join(names)}" if names else "")


def _identity(source: Published | Run | File, yaml: File | None) -> str:
    if isinstance(source, Published):
        edition = f":{source.edition}" if source.edition > 1 else ""
        return f"{source.name}:{source.sha256[:16]}{edition}"
    if isinstance(source, Run):
        from jaxsep.checkpoints import runs

        return runs.run_identity(source.location, source.step)
    digest = hashlib.sha256()
    if isinstance(source, Path):
        yaml = yaml or yaml_in_use(source)
        with about(source):
            status = source.stat()
        digest.update(f"{status.st_size} {status.st_mtime_ns}".encode())
    for path in filter(None, (source, yaml)):
        if not isinstance(path, Path):
            digest.update(path.identity().encode())
            continue
        with about(path), path.open("rb") as file:
            digest.update(file.read(_SAMPLE_BYTES))
            file.seek(max(file.seek(0, os.SEEK_END) - _SAMPLE_BYTES, 0))
            digest.update(file.read())  # A zip ends with the checksums of all its parts.
    return digest.hexdigest()[:32]


def resolve(spec: Spec, config: Spec | None = None) -> tuple[Published | Run | File, File | None]:
    """The published model, run folder or file that `spec` names, and the YAML's path."""
    spec = split_names(spec)[0]
    source = _source(spec)
    if config is None:
        return source, None
    if isinstance(source, Published | Run):
        raise _needs_no_yaml(spec)
    if os.fspath(config).lower().startswith(PREFIX):
        return source, HubFile.parse(os.fspath(config))
    if buckets.is_remote(config) and (stored := BucketFile(os.fspath(config))).exists():
        return source, stored
    if not os.path.isfile(yaml := os.path.expanduser(config)):
        raise UserError(f"{config}: there is no such file. Name the checkpoint's YAML.")
    return source, Path(yaml)


def is_bundled(text: str) -> bool:
    """Whether `text` names a bundled model. The user's own file or run of that name comes first."""
    return bundled_name(text) is not None


def bundled_name(text: str) -> str | None:
    """The key of `BUNDLED` that `text` means, if any."""
    name = os.fspath(split_names(text)[0])
    found = name.lower() in BUNDLED and _source(name) == bundled_file(name.lower())
    return name.lower() if found else None


def _source(spec: Spec) -> Published | Run | File:
    text = os.fspath(spec)
    path = os.path.expanduser(text)
    if text.lower() in PUBLISHED and (isinstance(spec, str) or not os.path.exists(path)):
        return PUBLISHED[text.lower()]
    if os.path.isfile(path):
        return Path(path)
    if text.lower().startswith(PREFIX):
        return HubFile.parse(text)
    if text.lower().startswith(("http://", "https://")):
        raise UserError(
            f"{text} is a web address. Download the model and name its file, or for one on "
            "Hugging Face write hf://OWNER/REPO/FILE."
        )
    if buckets.is_remote(text) and (stored := BucketFile(text)).exists():
        return stored
    is_folder = os.path.isdir(path) or buckets.is_remote(text)
    if is_folder or os.path.basename(os.path.normpath(path)).isdecimal():
        from jaxsep.checkpoints import runs

        if runs.is_run(path):
            return Run(path)
        if checkpoint := runs.split_step(path):
            return Run(*checkpoint)
    if text.lower() in BUNDLED:
        return bundled_file(text.lower())
    if is_folder:
        raise UserError(f"{text} is not the folder of a training run. Name one, or a model file.")
    if os.sep in text or "." in text:
        raise UserError(f"{text}: there is no such model file or run folder.")
    raise UserError(f"No model, file or run is called {text!r}. {suggest_name(text)}")


def suggest_name(text: str) -> str:
    """A sentence that offers the name nearest to a mistyped one."""
    hint = suggestion(text, NAMES)
    return hint if hint.endswith("?") else "`jaxsep models` lists the names."


def _needs_no_yaml(spec: Spec) -> UserError:
    return UserError(
        f"{spec} carries its own config. Leave out --model-config, which is for PyTorch files."
    )
