"""`jaxsep stream`."""

import argparse
import contextlib
import logging
import os
import select
import threading
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

from jaxsep.cli.models import add_precision_argument, download_with_bar
from jaxsep.cli.separate import DEFAULT_MODEL
from jaxsep.errors import UserError

if TYPE_CHECKING:
    import numpy as np

    from jaxsep.separation.stream import Stream

logger = logging.getLogger(__name__)

_IN, _OUT = 0, 1
_SAMPLE, _SAMPLE_BYTES = "<f4", 4
_READ_BYTES = 2**16
_FILE_SIGNATURES = (b"RIFF", b"RF64", b"fLaC", b"OggS", b"FORM", b"ID3\x03", b"ID3\x04")
_BEHIND_SECONDS = 1
_DECODE = "ffmpeg -i INPUT -f f32le -ar {0.rate} -ac {0.channels} -"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Both ends are raw audio: interleaved little-endian float32, ffmpeg's f32le."
    add = parser.add_argument
    add(
        "--model",
        default=DEFAULT_MODEL,
        help="a known name, run folder or model file (default: %(default)s)",
    )
    add("--model-config", metavar="YAML", help="a PyTorch checkpoint's config")
    add("--stem", metavar="NAME", help="the stem to write (default: the model's first)")
    add(
        "--latency",
        type=float,
        metavar="S",
        help="the most seconds by which output trails input (default: the model's own reach)",
    )
    add("--rate", type=int, default=44100, metavar="HZ", help="(default: %(default)s)")
    add("--channels", type=int, default=2, metavar="N", help="(default: %(default)s)")
    add(
        "--skip-backlog",
        action="store_true",
        help="drop what arrives while the model loads, which a player would never catch up on",
    )
    add_precision_argument(parser, "auto")


def run(args: argparse.Namespace) -> int:
    if os.isatty(_IN):
        raise UserError(f"pipe raw audio in, as from: {_DECODE.format(args)}")
    if os.isatty(_OUT):
        raise UserError("standard output is a terminal. Pipe it to a player, or into a file.")
    source = _Source(args)
    with source.dropping() if args.skip_backlog else contextlib.nullcontext():
        stream = _open(args)
    (stem,), pace = stream.stems, _Pace(stream.latency)
    with contextlib.suppress(BrokenPipeError):  # The listener has gone, which is one way to end.
        for block in source.blocks():
            with pace.timing(block.shape[1] / args.rate):
                audio = stream.push(block)[stem]
            _write(audio)
        _write(stream.flush()[stem])
    return 0


def _open(args: argparse.Namespace) -> "Stream":
    from jaxsep.separation.separator import load

    download_with_bar(args.model)
    separator = load(args.model, args.model_config, args.precision)
    stem = separator.stems[0] if args.stem is None else args.stem
    stream = separator.stream(args.rate, args.channels, args.latency, stems=[stem])
    if stream.slides:
        logger.info(
            "This model has no window, so it slides its chunk, at %.1f times the work of separate.",
            stream.cost,
        )
    logger.info("Streaming %s, with a latency of %.3f s.", stream.stems[0], stream.latency)
    return stream


class _Source:
    """Standard input, in whole frames, as soon as they come."""

    def __init__(self, args: argparse.Namespace) -> None:
        self._channels, self._decode = args.channels, _DECODE.format(args)
        self._frame = max(args.channels, 1) * _SAMPLE_BYTES
        self._partial, self._taken, self._warned = b"", 0, False
        self._dropper: threading.Thread | None = None

    def blocks(self) -> Iterator["np.ndarray"]:
        import numpy as np

        if self._dropper:
            self._dropper.join()
        while (data := self._read()) is not None:
            yield self._sound(np.frombuffer(data, _SAMPLE).reshape(-1, self._channels).T)
        if self._partial:
            logger.warning("the input ended within a frame. Check --channels and its format.")

    @contextlib.contextmanager
    def dropping(self) -> Iterator[None]:
        """Reads on during the block, so that a live source is not held up either."""
        done = threading.Event()

        def drop() -> None:
            with contextlib.suppress(UserError, BrokenPipeError):
                while not done.is_set() and self._read() is not None:
                    pass

        self._dropper = threading.Thread(target=drop, daemon=True)
        self._dropper.start()
        yield
        done.set()

    def _read(self) -> bytes | None:
        """None at the end."""
        _wait_for_input()
        try:
            new = os.read(_IN, _READ_BYTES)
        except OSError as error:
            raise UserError(f"cannot read standard input: {error.strerror}.") from error
        data = self._partial + new
        if not self._taken and data.startswith(_FILE_SIGNATURES):
            self._partial = data
            raise UserError(f"the input is a file, not raw float32. Decode it: {self._decode}")
        whole = len(data) - len(data) % self._frame
        self._partial, self._taken = data[whole:], self._taken + whole
        return data[:whole] if new else None

    def _sound(self, block: "np.ndarray") -> "np.ndarray":
        """Bad samples become silence. To drop them would shift all that follows."""
        import numpy as np

        from jaxsep.separation.stream.stream import LOUDEST

        good = np.abs(block) <= LOUDEST
        if not good.all() and not self._warned:
            self._warned = True
            logger.warning(
                "the input has NaN or huge samples, which are silenced. It must be raw float32, "
                "as from: %s",
                self._decode,
            )
        return np.where(good, block, 0)


class _Pace:
    """Says once if computing falls behind the audio. Waiting on either pipe does not count."""

    def __init__(self, latency: float) -> None:
        self._latency, self._allowed = latency, latency + _BEHIND_SECONDS
        self._spent = self._heard = 0.0
        self._warned = False

    @contextlib.contextmanager
    def timing(self, seconds: float) -> Iterator[None]:
        start = time.perf_counter()
        yield
        if self._spent <= self._heard:
            self._spent = self._heard = 0
        self._spent += time.perf_counter() - start
        self._heard += seconds
        # One slow block shows nothing, since the next ones may make up for it.
        behind = self._spent - self._heard > self._allowed and self._heard > self._latency
        if behind and not self._warned:
            self._warned = True
            logger.warning(
                "this machine cannot keep up: a second of audio takes %.1f s, so the delay grows. "
                "Try a longer --latency, --precision int8 or --model small.",
                self._spent / self._heard,
            )


def _wait_for_input() -> None:
    """Raises `BrokenPipeError` if the output closes first, where the system can tell."""
    if hasattr(select, "poll"):
        poll = select.poll()
        poll.register(_IN, select.POLLIN)
        poll.register(_OUT, 0)
        if dict(poll.poll()).get(_OUT, 0) & (select.POLLERR | select.POLLHUP):
            raise BrokenPipeError


def _write(audio: "np.ndarray") -> None:
    data = memoryview(audio.T.astype(_SAMPLE).tobytes())
    while data:
        try:
            data = data[os.write(_OUT, data) :]
        except BlockingIOError:
            select.select([], [_OUT], [])
        except ConnectionError as error:
            raise BrokenPipeError from error
        except OSError as error:
            raise UserError(f"cannot write standard output: {error.strerror}.") from error
