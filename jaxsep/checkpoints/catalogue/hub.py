"""A file on Hugging Face, named as hf://OWNER/REPO/FILE. It is fetched once, with its YAMLs."""

import contextlib
import dataclasses
import re
from pathlib import Path, PurePosixPath

from jaxsep.checkpoints.catalogue.cache import announce
from jaxsep.checkpoints.download import Progress, alone_in, download, log_tenths
from jaxsep.checkpoints.network import (
    DownloadError,
    NotFound,
    hub_listing,
    hub_metadata,
    hub_url,
    in_hub_cache,
    is_offline,
)
from jaxsep.checkpoints.torch.yaml_search import SUFFIXES, own_yaml, with_config, yamls_in_folder
from jaxsep.errors import UserError
from jaxsep.files import cache_dir

PREFIX = "hf://"
_ADDRESS = re.compile(r"(\w[\w.-]*/\w[\w.-]*)(?:@(\w[\w.-]*))?/([^\\:]+)")


@dataclasses.dataclass(frozen=True)
class HubFile:
    """A file in a model repository."""

    repo: str
    revision: str
    file: str

    @classmethod
    def parse(cls, text: str) -> "HubFile":
        """From hf://OWNER/REPO/FILE, or hf://OWNER/REPO@REVISION/FILE."""
        from huggingface_hub.utils import validate_repo_id

        found = _ADDRESS.fullmatch(text[len(PREFIX) :])
        with contextlib.suppress(ValueError):
            if found and not {"", ".", ".."} & set(found[3].split("/")):
                validate_repo_id(found[1])
                return cls(found[1], found[2] or "main", found[3])
        raise UserError(
            f"{text} names no file. Write hf://OWNER/REPO/FILE, or hf://OWNER/REPO@REVISION/FILE."
        )

    @property
    def name(self) -> str:
        """As a user writes it."""
        revision = "" if self.revision == "main" else f"@{self.revision}"
        return f"{PREFIX}{self.repo}{revision}/{self.file}"

    @property
    def url(self) -> str:
        return hub_url(self.repo, self.revision, self.file)

    @property
    def path(self) -> Path:
        """Its place in our cache."""
        return cache_dir() / "hub" / self.repo / self.revision / self.file

    def is_cached(self) -> bool:
        """Whether it is whole in our cache."""
        return self.path.is_file()

    def identity(self) -> str:
        """Its address, since a cached file is never fetched again."""
        return self.name

    def fetch(self, progress: Progress | None = None) -> Path:
        """The file on this disk, with the YAMLs that may be its own beside it."""
        if self.is_cached():
            return self.path
        at_hand = in_hub_cache(self.repo, self.revision, self.file)
        if at_hand and (is_offline() or yamls_in_folder(at_hand) or _is_yaml(self.file)):
            return at_hand
        with alone_in(self.path.parent, self.name):
            try:
                if not self.is_cached():
                    self._download(at_hand, progress or log_tenths())
            except DownloadError as cause:
                raise UserError(
                    f"Cannot download {self.name}: {cause}.\n"
                    "Check the address and try again, or download the file and name that."
                ) from None
        return self.path

    def _download(self, at_hand: Path | None, progress: Progress) -> None:
        if _is_yaml(self.file):
            download(self.url, self.path, None, lambda done, total: None, on_hub=True)
            return
        sha256, size = hub_metadata(self.url)
        yamls, licence = self._yamls_and_licence()
        # The weights come last, so that they are never found without their YAML.
        for yaml in yamls:
            with contextlib.suppress(NotFound):
                dataclasses.replace(self, file=str(yaml))._download(None, progress)
        if at_hand:
            with contextlib.suppress(OSError):
                self.path.symlink_to(at_hand)
                return
        announce(self.name, licence or "unknown", self.url)
        download(self.url, self.path, sha256, progress, on_hub=True, size=size)

    def _yamls_and_licence(self) -> tuple[list[PurePosixPath], str | None]:
        weights = PurePosixPath(self.file)
        try:
            files, licence = hub_listing(self.repo, self.revision)
        except NotFound:  # A mirror that serves only files.
            stems = [weights.stem, weights.name, *with_config(weights), "config"]
            return [weights.with_name(f"{stem}.yaml") for stem in stems], None
        paths = [PurePosixPath(file) for file in files if _is_yaml(file)]
        beside = [path for path in paths if path.parent == weights.parent and "\\" not in path.name]
        return [own] if (own := own_yaml(weights, beside)) else beside, licence


def _is_yaml(file: str) -> bool:
    return file.lower().endswith(SUFFIXES)
