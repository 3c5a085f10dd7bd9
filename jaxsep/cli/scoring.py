"""What `jaxsep eval` and `jaxsep attention` share, and the options of all who read data."""

from __future__ import annotations

import argparse
import os
from pathlib import Path
from typing import TYPE_CHECKING

from jaxsep.errors import UserError
from jaxsep.files import check_local

if TYPE_CHECKING:
    from jaxsep.evaluation.protocols import Selection
    from jaxsep.evaluation.report.tables import Table


def add_data_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("tracks")
    add = group.add_argument
    add("--data", nargs="+", metavar="DIR|demo", help="the data sets (default: the run's own)")
    add(
        "--split",
        type=str.lower,
        metavar="NAME",
        help="train, valid or test (default: test, or else valid)",
    )
    add("--limit", type=positive, metavar="N", help="only N tracks, spread evenly over the split")
    add(
        "--mir1k-split",
        metavar="NAME",
        help="singers, random, tammy or trio (default: the run's own, else singers)",
    )
    add_stem_arguments(group)


def add_stem_arguments(parser: argparse._ActionsContainer) -> None:
    add_fold_argument(parser)
    parser.add_argument(
        "--literal-other",
        action="store_true",
        default=None,
        help="`other` beside `vocals` alone is a stem like drums, and not the instrumental",
    )


def add_fold_argument(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--fold",
        type=lambda text: [stem.strip() for stem in text.split(",") if stem.strip()],
        metavar="A,B",
        help="keep these stems of the data, and sum the rest into `other`: vocals,drums,bass",
    )


def chosen_tracks(args: argparse.Namespace, models: list[str]) -> Selection:
    from jaxsep.evaluation.protocols import select_tracks

    return select_tracks(
        models,
        root=args.data,
        split=args.split,
        limit=args.limit,
        mir1k_split=args.mir1k_split,
        fold=getattr(args, "fold", None),
        literal_other=getattr(args, "literal_other", None),
    )


def positive(text: str) -> int:
    if not text.strip().isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number above 0, not {text!r}")
    return int(text)


def check_output(flag: str, path: Path | None, *, is_folder: bool) -> None:
    """Refuses a path that cannot be written, before the work and not after it."""
    if path is None:
        return
    check_local(path, flag)
    if not is_folder and os.path.isdir(path):
        raise UserError(f"{flag}: {path} is a folder. Name a file.")
    folder = (path if is_folder else path.parent).absolute()
    nearest = next(place for place in (folder, *folder.parents) if os.path.exists(place))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise UserError(f"{flag}: {nearest} is not a folder that can be written in. Name another.")


def print_table(table: Table) -> None:
    """At its full width, whatever the terminal's: a figure is never cut short."""
    from rich import box
    from rich.table import Column, Table

    from jaxsep.cli import console

    figures = (Column(heading, justify="right") for heading in table.figures)
    shown = Table(*table.labels, *figures, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for row in table.rows:
        shown.add_row(*row)
    unlimited = console.out.options.update(max_width=10_000)
    shown.width = console.out.measure(shown, options=unlimited).maximum
    console.out.print(table.title, style="bold", soft_wrap=True)
    console.out.print(shown, crop=False)
    console.out.print()
