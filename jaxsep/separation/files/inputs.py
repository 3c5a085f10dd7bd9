"""Finding the audio among files and folders."""

import contextlib
import dataclasses
import logging
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxsep.audio.decode import AUDIO_SUFFIXES, open_audio
from jaxsep.audio.decoders.source import NoAudio
from jaxsep.errors import UserError
from jaxsep.separation.files.folders import RECORD_NAME, recorded_stems

logger = logging.getLogger(__name__)

# Hidden and unfinished files, but not titles such as "...And Justice for All" or ".38 Special".
_IGNORED = re.compile(r"\.[A-Za-z_]|\.\w+\.partial|__MACOSX$")
_MEDIA_SUFFIXES = re.compile(
    r"\.(mov|m4[bvr]|mkv|webm|avi|wmv|asf|flv|mpe?g|m2?ts|vob|ogv|3gp"
    r"|mp2|e?ac3|dts|tta|amr|dsf|mpc)",
    re.IGNORECASE,
)
_MEDIA_START = re.compile(
    rb"RIFF....(WAVE|AVI )|FORM....AIF|fLaC|OggS|ID3|wvpk"
    rb"|\x1a\x45\xdf\xa3|....ftyp(M4|mp4|isom|qt)",
    re.DOTALL,
)
STANDARD_INPUT = Path("-")


@dataclasses.dataclass(frozen=True)
class Spool:
    """A copy on disk of what came through a pipe. Messages call it by the pipe's name."""

    copy: Path
    label: str

    def __fspath__(self) -> str:
        return str(self.copy)

    def __str__(self) -> str:
        return self.label


class Input(NamedTuple):
    path: Path | Spool
    name: Path
    """What `{track}` stands for, under the folders that it was found in."""


def find_inputs(given: Path) -> list[Input]:
    """A file itself, or the audio anywhere under a folder."""
    return search(given)[0]


def search(given: Path) -> tuple[list[Input], list[Path]]:
    """What `find_inputs` gives, and the files that hold no audio.

    Stems from earlier runs count only if the folder holds no other audio.
    """
    if os.path.isfile(given):
        return [Input(given, Path(_track_name(given)))], []
    if not os.path.isdir(given):
        raise UserError(f"{given}: there is no such file or folder.")
    for with_stems in (False, True):
        files = {path: _is_audio(path) for path in _walk(given, with_stems)}
        if paths := [path for path, is_audio in files.items() if is_audio]:
            found = [Input(p, p.parent.relative_to(given) / _track_name(p)) for p in paths]
            return found, [path for path, is_audio in files.items() if not is_audio]
    raise UserError(f"{given} holds no audio files.")


def album_names(paths: Sequence[Path]) -> dict[Path, Path]:
    """If several folders are given, each one's name, with as many parents as tell them apart."""
    folders = {path: Path(os.path.abspath(path)).parts[1:] for path in paths if os.path.isdir(path)}
    distinct = set(folders.values())

    def shortest(parts: tuple[str, ...]) -> Path:
        others = distinct - {parts}
        depths = range(1, len(parts))
        depth = next((n for n in depths if all(o[-n:] != parts[-n:] for o in others)), len(parts))
        return Path(*parts[-depth:])

    return {path: shortest(parts) for path, parts in folders.items()} if len(distinct) > 1 else {}


def is_stream(path: Path) -> bool:
    return path == STANDARD_INPUT or str(path) == "/dev/stdin" or path.is_fifo()


def spooled(path: Path, stack: contextlib.ExitStack) -> Input:
    """Standard input or a pipe, kept until `stack` closes, since decoders need to seek."""
    is_standard = path == STANDARD_INPUT
    if is_standard and (sys.stdin is None or sys.stdin.isatty()):
        raise UserError("- means standard input, but nothing is piped in. Add `< FILE`.")
    copy = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="jaxsep-")), "input")
    pipe = sys.stdin.buffer if is_standard else stack.enter_context(path.open("rb"))
    try:
        with copy.open("wb") as file:
            shutil.copyfileobj(pipe, file)
    except OSError as error:
        raise UserError(
            f"Cannot copy {path} to {copy.parent.parent}: {error.strerror}. "
            "Set TMPDIR to a folder with room."
        ) from error
    label, name = ("standard input", "stdin") if is_standard else (str(path), _track_name(path))
    return Input(Spool(copy, label), Path(name))


def _walk(root: Path, with_stems: bool) -> Iterator[Path]:
    def warn(error: OSError) -> None:
        logger.warning("Cannot look into %s: %s.", error.filename, error.strerror)

    seen: set[str] = set()
    stems: set[Path] = set()
    for folder, folders, files in os.walk(root, onerror=warn, followlinks=True):
        if (real := os.path.realpath(folder)) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not _IGNORED.match(name))
        if not with_stems:
            stems.update(recorded_stems(Path(folder), files))
        if with_stems or RECORD_NAME not in files:
            paths = (Path(folder, name) for name in sorted(files) if not _IGNORED.match(name))
            yield from (path for path in paths if path not in stems)


def _is_audio(path: Path) -> bool:
    """A file that is named or begins like audio or video counts even if broken, to be reported."""
    if not os.path.isfile(path):
        return path.suffix.lower() in AUDIO_SUFFIXES and not os.path.exists(path)
    if path.suffix.lower() in AUDIO_SUFFIXES - {".mp4"}:
        return True
    try:
        with open_audio(path):
            return True
    except UserError as error:
        if isinstance(error.__cause__, NoAudio):
            return False
    if path.suffix.lower() == ".mp4" or _MEDIA_SUFFIXES.fullmatch(path.suffix):
        return True
    with contextlib.suppress(OSError), path.open("rb") as file:
        return bool(_MEDIA_START.match(file.read(12)))
    return False


def _track_name(path: Path) -> str:
    name = path.stem.removesuffix(".stem")
    return name if name.strip(". ") else "track"
