"""One file's way to its stems: checking it, separating it into drafts, and naming those."""

import contextlib
import functools
import logging
from collections.abc import Callable, Generator, Iterator
from pathlib import Path

import numpy as np

from jaxsep.audio.decode import Reader, open_audio
from jaxsep.audio.encode import Writer
from jaxsep.audio.metadata import Metadata, read_metadata
from jaxsep.errors import UserError
from jaxsep.files import draft_in, writing
from jaxsep.separation.chain import Chain
from jaxsep.separation.engine import Engine
from jaxsep.separation.files.folders import Fingerprint, Folders, Order, Place, check_writable
from jaxsep.separation.files.inputs import Input
from jaxsep.separation.files.request import Request

logger = logging.getLogger(__name__)


class Job:
    """Making one opens the file, and so finds most of what can be wrong with it."""

    def __init__(self, given: Input, request: Request, folders: Folders) -> None:
        self.path, self._request, self._folders = given.path, request, folders
        with open_audio(self.path, request.files.audio_stream) as reader:
            rate, channels, frames = self._info = reader.info
        self._written = request.format.fit(rate, channels)
        self._start, duration = round(request.files.start * rate), request.files.duration
        self._frames = None if duration is None else max(round(duration * rate), 1)
        self.seconds = min(max(frames - self._start, 0), self._frames or frames) / rate
        """An estimate, for showing progress."""
        tags = self._metadata().tags if request.template.uses_tags else {}
        patterns = functools.partial(request.template.pattern, given.name, request.label, tags)
        self._order = Order(patterns, Fingerprint(self.path), request.recipe, request.format.name)

    def finished(self) -> Place | None:
        """Where its stems are, if they have been made already."""
        place = self._folders.finished(self._order)
        if place is None:
            check_writable(self._folders.likely(self._order).folder)
            return None
        if self._request.files.strict:
            self.check()
        logger.info("%s is already in %s. --overwrite makes it again.", self.path, place.folder)
        _tell_of_kept(place.edited())
        return place

    def check(self) -> None:
        """Reads the audio through, which is quick, so that a fault near its end wastes no work."""
        files = self._request.files
        with self._reading() as (reader, blocks):
            frames = sum(block.shape[1] for block in blocks)
            if not frames:
                raise UserError(
                    f"{self.path} ends before {files.start:g} s. Choose an earlier --start."
                )
            for warning in reader.warnings(strict=files.strict, to_the_end=frames != self._frames):
                logger.warning("%s", warning)
            found = reader.source.findings
        if len(found.streams) > 1 and files.audio_stream is None:
            listed = "; ".join(f"{number}: {each}" for number, each in enumerate(found.streams))
            logger.info(
                "%s has %d audio streams (%s). Using %d; --audio-stream picks another.",
                *(self.path, len(found.streams), listed, found.stream),
            )

    def run(
        self, engine: Engine | Chain, progress: Callable[[float], None] | None
    ) -> dict[str, Path]:
        """Separates it, and gives each stem's file."""
        request, (rate, channels, _) = self._request, self._info
        self._tell_of_conversion()
        engine.settle(self._blocks, rate)
        writer = functools.partial(
            Writer,
            bit_depth=request.bit_depth,
            metadata=self._metadata().moved(self._start, 1),
            bitrate=request.files.bitrate,
            convert=True,
        )
        # The hash is taken first, so that it is not that of a file which has changed meanwhile.
        _ = self._order.source.content
        draft = functools.partial(draft_in, self._folders.root, f".{request.format.name}")
        with writing(self._folders.likely(self._order).folder), contextlib.ExitStack() as stack:
            drafts = {stem: stack.enter_context(draft()) for stem in engine.stems}
            with contextlib.ExitStack() as files:
                writers = [files.enter_context(writer(d, rate, channels)) for d in drafts.values()]
                blocks = files.enter_context(contextlib.closing(self._blocks()))
                for stems in engine.stream((block[None] for block in blocks), rate, progress):
                    for each, stem in zip(writers, stems, strict=True):
                        each.write(stem)
            place = self._folders.deliver(self._order, drafts)
        paths = {stem: place.path(stem) for stem in drafts}
        for each, path in zip(writers, paths.values(), strict=True):
            each.warn_of_clipping(path)
        shown = [place.folder] if place.pattern.is_own_folder else paths.values()
        logger.info("%s -> %s", self.path, ", ".join(map(str, shown)))
        _tell_of_kept(place.kept)
        if place.displaced_from:
            logger.info(
                "The stems in %s are kept. --overwrite replaces them.", place.displaced_from
            )
        return paths

    @contextlib.contextmanager
    def _reading(self) -> Iterator[tuple[Reader, Iterator[np.ndarray]]]:
        with open_audio(self.path, self._request.files.audio_stream) as reader:
            yield reader, reader.blocks(self._start, self._frames)

    def _blocks(self) -> Generator[np.ndarray, None, None]:
        with self._reading() as (_, blocks):
            yield from blocks

    def _metadata(self) -> Metadata:
        return read_metadata(self.path, self._request.files.audio_stream)

    def _tell_of_conversion(self) -> None:
        form, asked = self._request.format, self._request.files.bitrate
        (rate, channels, _), (new_rate, new_channels) = self._info, self._written
        changes = []
        if new_rate != rate:
            changes.append(f"{rate} Hz is resampled to {new_rate} Hz")
        if new_channels != channels:
            changes.append(f"{channels} channels are mixed down to stereo")
        if asked and (bit_rate := form.bit_rate(asked, *self._written)) != asked:
            changes.append(f"{asked} kbit/s becomes {bit_rate}")
        if changes:
            logger.warning("%s: to fit %s, %s.", self.path, form.name, " and ".join(changes))


def _tell_of_kept(paths: list[Path]) -> None:
    for path in paths:
        logger.info("%s has been edited, and is kept. --overwrite replaces it.", path)
