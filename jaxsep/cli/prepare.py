"""`jaxsep prepare`: turn a data set into ArrayRecord shards."""

import argparse

from jaxsep.cli.scoring import add_fold_argument


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA", help="anything that `jaxsep train --data` takes")
    parser.add_argument(
        "-o", "--output", required=True, metavar="DIR", help="a folder or a gs:// path to write to"
    )
    parser.add_argument(
        "--layout",
        choices=("auto", "songs", "stems", "multitrack"),
        default="auto",
        help="SONG/STEM.wav, STEM/SONG.wav or SONG/STEM/*.wav (default: tell by the names)",
    )
    add_fold_argument(parser)


def run(args: argparse.Namespace) -> int:
    from jaxsep.cli import console
    from jaxsep.data.layouts import find_tracks

    found = find_tracks(args.data, args.layout, fold=getattr(args, "fold", None) or ())
    for reason in found.skipped:
        console.err.print(f"Skipped: {reason}")
    for line in [*found.notes, *(f"warning: {warning}" for warning in found.warnings or ())]:
        console.err.print(line)
    tracks = found.tracks

    from jaxsep.data.prepare import prepare

    with console.progress_bar() as bar:
        task = bar.add_task("Preparing", total=sum(track.seconds for track in tracks))
        upload = bar.add_task("Uploading", visible=False)
        prepare(
            found,
            args.output,
            lambda track: bar.advance(task, track.seconds),
            lambda done, total: bar.update(upload, completed=done, total=total, visible=True),
        )
    count = f"{len(tracks)} track{'' if len(tracks) == 1 else 's'}"
    console.out.print(f"Wrote {count} to {args.output}. Pass that as --data.", soft_wrap=True)
    return 0
