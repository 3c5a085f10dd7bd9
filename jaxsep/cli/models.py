"""`jaxsep models`."""

from __future__ import annotations

import argparse
import os
import re
from typing import TYPE_CHECKING, NamedTuple

from jaxsep.errors import UserError
from jaxsep.runtime import PRECISIONS

if TYPE_CHECKING:
    from jaxsep.checkpoints.catalogue import Published

_SOURCES = (
    "Scores (dB) and licences are as others published them, and scores are from different test "
    "sets. None was measured with jaxsep."
)
_MOST_STEMS = 6


class _Row(NamedTuple):
    name: str
    licence: str
    cache: str
    size: str
    sdr: str
    task: str
    stems: tuple[str, ...]
    details: tuple[str, ...]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help="say all that is known of these")
    add(
        "--task",
        help="list only the models for one of: vocals, instrumental, instruments, karaoke, "
        "de-reverb, denoise, crowd",
    )
    add("--stem", metavar="NAME", help="list only the models that give this stem")
    add(
        "--download",
        metavar="NAME",
        nargs="+",
        default=[],
        help="fetch these names or hf:// files now, for use offline",
    )


def run(args: argparse.Namespace) -> int:
    from jaxsep.checkpoints.catalogue.hub import PREFIX
    from jaxsep.checkpoints.load import NAMES, suggest_name
    from jaxsep.cli import console
    from jaxsep.files import cache_dir

    for name in [*args.names, *(x for x in args.download if not x.lower().startswith(PREFIX))]:
        if name.lower() not in NAMES:
            raise UserError(f"No model is called {name!r}. {suggest_name(name)}")
    names = _chosen([name.lower() for name in args.names] or list(NAMES), args.task, args.stem)
    for name in args.download:
        download_with_bar(name)
    (_print_details if args.names else _print_table)([_row(name) for name in names])
    console.out.print(f"{_SOURCES}\nThe cache is {cache_dir()}", soft_wrap=True)
    return 0


def _chosen(names: list[str], task: str | None, stem: str | None) -> list[str]:
    from jaxsep.checkpoints.catalogue import BUNDLED, PUBLISHED, models_with
    from jaxsep.stems import find_output

    if task is not None:
        tasks = dict.fromkeys(model.task for model in PUBLISHED.values())
        if not (found := [known for known in tasks if _letters(known) == _letters(task)]):
            raise UserError(f"--task: there is no task {task!r}. Choose from: {', '.join(tasks)}.")
        names = [n for n in names if (PUBLISHED[n].task if n in PUBLISHED else "vocals") in found]
    if stem is not None:
        giving = [model.name for model in models_with(stem)]
        giving += BUNDLED if find_output(stem, ["vocals"]) else []
        names = [name for name in names if name in giving]
    if not names:
        raise UserError("No model by name matches. `jaxsep models` lists them all.")
    return names


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", text.lower())


def _row(name: str) -> _Row:
    from jaxsep.checkpoints.catalogue import BUNDLED, LICENCE, PUBLISHED, bundled_file

    if name in PUBLISHED:
        return _published_row(PUBLISHED[name])
    size, stems = _megabytes(bundled_file(name).stat().st_size), ("vocals", "accompaniment")
    return _Row(name, LICENCE, "built in", size, "-", "vocals", stems, (BUNDLED[name],))


def _published_row(model: Published) -> _Row:
    from jaxsep.stems import outputs_of

    stems = model.config.stems
    if len(stems) == 1:
        stems = tuple(output.name for output in outputs_of(stems, model.config.rest))
    sdr = "-" if model.sdr is None else f"{model.sdr:.2f}"
    score = [] if model.sdr is None else [f"published SDR: {sdr} dB ({model.sdr_of})"]
    state = "cached" if model.is_cached() else "not downloaded"
    details = (model.summary, *score, model.url)
    return _Row(
        model.name, model.licence, state, _megabytes(model.size), sdr, model.task, stems, details
    )


def _megabytes(size: int) -> str:
    return f"{size / 1e6:.0f} MB"


def _print_table(rows: list[_Row]) -> None:
    """Padded by hand: a table that is fitted to a narrow terminal cuts the names short."""
    from jaxsep.cli import console

    lines = [["name", "licence", "cache", "size", "published SDR", "task", "stems"]]
    for row in rows:
        stems = ", ".join(row.stems)
        if len(row.stems) > _MOST_STEMS:
            stems = f"{len(row.stems)}, from {row.stems[0]} to {row.stems[-1]}"
        lines.append([row.name, row.licence, row.cache, row.size, row.sdr, row.task, stems])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        console.out.print("  ".join(map(str.ljust, line, widths)).rstrip(), soft_wrap=True)
    console.out.print("\n`jaxsep models NAME` says more of one.")


def _print_details(rows: list[_Row]) -> None:
    from jaxsep.cli import console

    for row in rows:
        facts = f"task: {row.task}; licence: {row.licence}; {row.size}, {row.cache}"
        lines = [row.name, *row.details, facts, f"stems: {', '.join(row.stems)}\n"]
        console.out.print("\n  ".join(lines), soft_wrap=True)


def add_precision_argument(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--precision",
        type=str.lower,
        choices=PRECISIONS,
        default=default,
        help="of the model's products; auto is the fastest that agrees with float32 "
        "(default: %(default)s)",
    )


def download_with_bar(spec: str | os.PathLike[str]) -> None:
    """If `spec` names a model that must be downloaded first, fetches it under a progress bar."""
    from jaxsep.checkpoints.catalogue import Published, fetch
    from jaxsep.checkpoints.catalogue.hub import HubFile
    from jaxsep.checkpoints.load import known_stems, resolve
    from jaxsep.cli import console

    model, _ = resolve(spec)
    if not isinstance(model, Published | HubFile) or model.is_cached():
        return
    known_stems(spec)  # Refuses names that do not fit, before the wait.
    with console.progress_bar() as bar:
        task = bar.add_task(model.name, total=None)

        def show(done: int, total: int) -> None:
            bar.update(task, completed=done, total=total or None)

        if isinstance(model, Published):
            fetch(model, show)
        else:
            model.fetch(show)
