"""Separating files. One bad file is reported and does not stop the others."""

import contextlib
import dataclasses
import functools
import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from jaxsep.audio.decode import FilePath
from jaxsep.errors import UserError
from jaxsep.separation.files.folders import Folders, check_writable
from jaxsep.separation.files.inputs import Input, album_names, is_stream, search, spooled
from jaxsep.separation.files.job import Job
from jaxsep.separation.files.request import Request

__all__ = ["Progress", "Request", "Tally", "separate_files"]

logger = logging.getLogger(__name__)

Progress = Callable[[str, float, float], None]
"""Told the current file's name, and the seconds of audio done and in all."""


@dataclasses.dataclass
class Tally:
    separated: int = 0
    skipped: int = 0
    failed: int = 0
    passed_over: int = 0
    """The files in folders that hold no audio."""

    @contextlib.contextmanager
    def reporting(self, path: FilePath) -> Iterator[None]:
        """Logs a failure under the file's name, counts it, and carries on."""
        try:
            yield
        except (UserError, OSError) as error:
            logger.error("%s", error if str(path) in str(error) else f"{path}: {error}")
            self.failed += 1


def separate_files(
    paths: Sequence[Path], output: Path, request: Request, overwrite: bool, progress: Progress
) -> Tally:
    """Writes stems into `output` for each file, and for the audio under each folder.

    The path `-` is standard input. The models are loaded only once a sound file needs them.
    """
    check_writable(output)
    tally = Tally()
    with contextlib.ExitStack() as stack:
        jobs = _plan(_gather(paths, tally, stack), output, request, overwrite, tally)
        engine, before, total = None, 0.0, sum(job.seconds for job in jobs)

        def report(job: Job, seconds: float) -> None:
            progress(Path(str(job.path)).name, before + min(seconds, job.seconds), total)

        for job in jobs:
            if _decodes(job, tally):
                engine = engine or request.engine()
                report(job, 0)
                with tally.reporting(job.path):
                    job.run(engine, functools.partial(report, job))
                    tally.separated += 1
            before += job.seconds
    return tally


def _gather(paths: Sequence[Path], tally: Tally, stack: contextlib.ExitStack) -> list[Input]:
    """Each file once, however many times it is named."""
    inputs: dict[Path, Input] = {}
    albums = album_names(paths)
    for path in dict.fromkeys(paths):
        with tally.reporting(path):
            found, others = ([spooled(path, stack)], []) if is_stream(path) else search(path)
            for each in found:
                real = Path(each.path)
                named = each._replace(name=albums.get(path, Path()) / each.name)
                inputs.setdefault(real.parent.resolve() / real.name, named)
            if others:
                tally.passed_over += len(others)
                some = ", ".join([each.name for each in others[:3]] + ["..."] * (len(others) > 3))
                count = f"{len(others)} file{'s' * (len(others) > 1)}"
                logger.info("Passed over %s with no audio in %s: %s", count, path, some)
    return list(inputs.values())


def _plan(
    inputs: list[Input], output: Path, request: Request, overwrite: bool, tally: Tally
) -> list[Job]:
    folders, jobs = Folders(output, (Path(each.path) for each in inputs), overwrite), []
    for each in inputs:
        with tally.reporting(each.path):
            job = Job(each, request, folders)
            if job.finished():
                tally.skipped += 1
            else:
                jobs.append(job)
    return jobs


def _decodes(job: Job, tally: Tally) -> bool:
    with tally.reporting(job.path):
        job.check()
        return True
    return False
