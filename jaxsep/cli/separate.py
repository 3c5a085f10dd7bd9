"""`jaxsep separate`."""

import argparse
import contextlib
import dataclasses
import os
import re
from pathlib import Path
from typing import Any

from jaxsep.audio.formats import FORMATS
from jaxsep.cli.models import add_precision_argument, download_with_bar
from jaxsep.errors import UserError
from jaxsep.files import check_local

DEFAULT_MODEL = "wsa-vocals"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "inputs",
        nargs="+",
        type=_input,
        metavar="FILE_OR_FOLDER",
        help="audio or video; - is one file on standard input",
    )
    add(
        "-o",
        "--output",
        type=Path,
        default=Path("separated"),
        metavar="DIR",
        help="stems go to DIR/<track>/<stem>.wav (default: %(default)s)",
    )
    add(
        "--model",
        action="append",
        help=f"a known name, run folder or model file (default: {DEFAULT_MODEL}); "
        "repeat it to average several",
    )
    add(
        "--then",
        action="append",
        default=[],
        type=_link,
        metavar="[STEM=]MODEL",
        help="run this model next, on STEM (default: the last model's vocals, else its first stem)",
    )
    add(
        "--model-config",
        action="append",
        metavar="YAML",
        help="a PyTorch checkpoint's config; with several models, one for each, or - for none",
    )
    add("--stems", type=_names, metavar="A,B", help="write only these stems")
    add(
        "--name",
        default="{track}/{stem}",
        metavar="TEMPLATE",
        help="names within DIR, from {track} {stem} {model} {title} {artist} {album} "
        "{album_artist} {number} {ext} (default: %(default)s)",
    )
    add("--format", type=str.lower, choices=FORMATS, default="wav", help="(default: %(default)s)")
    add(
        "--bit-depth",
        type=int,
        choices=(16, 24, 32),
        help="32 is float, the default for wav; flac defaults to 24",
    )
    add("--bitrate", type=_kilobits, metavar="KBIT", help="kbit/s, for mp3, m4a and opus")
    add("--start", type=_seconds, default=0, metavar="S", help="begin here, in seconds or as 1:30")
    add("--duration", type=_seconds, metavar="S", help="separate no more than this")
    add(
        "--audio-stream",
        type=int,
        metavar="N",
        help="which audio stream, counted from 0 (default: the one that a player would take)",
    )
    add("--strict", action="store_true", help="refuse a file that is cut short or damaged")
    add(
        "--overwrite",
        action="store_true",
        help="separate finished tracks again, and replace edited stems and other models'",
    )
    add_precision_argument(parser, "auto")
    add_chunk_arguments(parser)


def add_chunk_arguments(parser: argparse.ArgumentParser) -> None:
    """The flags of every command that runs a model over songs. `chunk_options` reads them."""
    add = parser.add_argument_group("running the model").add_argument
    add("--chunk", type=float, metavar="SECONDS", help="chunk length (default: as in training)")
    add(
        "--overlap",
        type=float,
        metavar="SECONDS",
        help="what neighbouring chunks share (default: about 0.35 for WSA, else half a chunk)",
    )
    add("--whole", action="store_true", help="one pass over the whole song, for WSA models")
    add(
        "--tta",
        action="store_true",
        help="average over inverted polarity and swapped channels; up to 3 times the work",
    )
    add(
        "--batch-size",
        type=int,
        metavar="N",
        help="chunks in a pass on each device (default: 1 on a CPU, else 4)",
    )


def chunk_options(args: argparse.Namespace) -> dict[str, Any]:
    """Checked keywords for `Separator.separate`."""
    from jaxsep.separation.chunks import Options
    from jaxsep.settings import to_dict

    options = Options(
        chunk_seconds=args.chunk,
        overlap_seconds=args.overlap,
        whole=args.whole,
        tta=args.tta,
        batch_size=args.batch_size,
    )
    return to_dict(options)


def run(args: argparse.Namespace) -> int:
    check_local(args.output, "--output")
    from jaxsep.cli import console
    from jaxsep.separation.chunks import Options
    from jaxsep.separation.files.batch import separate_files
    from jaxsep.separation.files.request import FileOptions, Request, Then

    names = [field.name for field in dataclasses.fields(FileOptions)]
    first, then = args.model or [DEFAULT_MODEL], getattr(args, "then", [])
    models = _with_configs(first + [model for _, model in then], args.model_config)
    later = zip(models[len(first) :], then, strict=True)
    request = Request(
        models=models[: len(first)],
        then=[Then(*model, source) for model, (source, _) in later],
        precision=getattr(args, "precision", "auto"),
        options=Options(**chunk_options(args)),
        stems=args.stems,
        format_name=args.format,
        bit_depth=args.bit_depth,
        fetch=download_with_bar,
        files=FileOptions(**{name: getattr(args, name) for name in names if name in args}),
    )
    bar = console.progress_bar()

    def show(name: str, done: float, total: float) -> None:
        # The bar starts with the first track, after any download has had its own.
        if not bar.tasks:
            shown.enter_context(bar).add_task(name)
        bar.update(bar.task_ids[0], description=name, completed=done, total=total)

    with contextlib.ExitStack() as shown:
        tally = separate_files(args.inputs, args.output, request, args.overwrite, show)
    others = f", {tally.passed_over} passed over" if tally.passed_over else ""
    console.err.print(
        f"{tally.separated} separated, {tally.skipped} skipped, {tally.failed} failed{others}."
    )
    return 2 if tally.failed else 0


def _input(text: str) -> Path:
    """`./-` is a file, but `Path` would make it `-`."""
    return Path(text).absolute() if text != "-" and Path(text) == Path("-") else Path(text)


def _link(text: str) -> tuple[str | None, str]:
    """The stem, if one is named, and the MODEL. That may end in `:stems=A,B`."""
    match = None if os.path.exists(text) else re.fullmatch(r"([\w -]+)=(.+)", text)
    return (match[1], match[2]) if match else (None, text)


def _kilobits(text: str) -> int:
    if not (match := re.fullmatch(r"(\d+)k?", text, re.IGNORECASE)):
        raise argparse.ArgumentTypeError(f"give whole kbit/s such as 192, not {text!r}")
    return int(match[1])


def _seconds(text: str) -> float:
    if not re.fullmatch(r"(\d{1,9}:){0,2}(\d{1,9}\.?\d*|\.\d+)", text):
        raise argparse.ArgumentTypeError(f"give seconds such as 90, or 1:30, not {text!r}")
    return sum(float(part) * 60**place for place, part in enumerate(reversed(text.split(":"))))


def _names(text: str) -> tuple[str, ...]:
    return tuple(name.strip() for name in text.split(",") if name.strip())


def _with_configs(
    models: list[str], configs: list[str] | None
) -> tuple[tuple[str, str | None], ...]:
    configs = configs or ["-"] * len(models)
    if len(configs) != len(models):
        raise UserError(
            "give one --model-config for each --model and --then, in order, with - for none."
        )
    return tuple((m, None if c == "-" else c) for m, c in zip(models, configs, strict=True))
