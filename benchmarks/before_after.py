"""Draws a mixture, the stem that a model takes out of it, and the true stem.

python benchmarks/before_after.py MODEL --data DIR --track NAME --start SECONDS -o picture.jpg
"""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

import jaxsep
from jaxsep.evaluation.protocols import select_tracks
from jaxsep.evaluation.report.figures import draw_spectrogram, render, spectrogram_levels, styled


@styled
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model")
    parser.add_argument("--data", help="one of its test tracks is drawn")
    parser.add_argument("--track", default="", help="a part of its name (default: the first)")
    parser.add_argument("--start", type=float, default=0)
    parser.add_argument("--seconds", type=float, default=8)
    parser.add_argument("-o", "--output", type=Path, required=True)
    args = parser.parse_args()

    tracks = select_tracks([args.model], root=args.data).tracks
    if not (track := next((each for each in tracks if args.track in each.name), None)):
        parser.error(f"no test track has {args.track!r} in its name")
    separator = jaxsep.load(args.model)
    rate, stem = track.sample_rate, separator.stems[0]
    stop = min(round((args.start + args.seconds) * rate), track.frames)
    mixture, references = track.excerpt(round(args.start * rate), stop).load([stem])
    panels = {
        "before: the mixture": mixture,
        f"after: {stem} by {args.model}": separator.separate(mixture, rate)[stem],
        f"the true {stem}": references[stem],
    }
    figure, peak_db = Figure((9.6, 2.3)), spectrogram_levels(mixture, rate).max()
    for axes, (title, audio) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        draw_spectrogram(axes, audio, rate, args.start, peak_db)
        axes.set_title(title)
        axes.label_outer()
    args.output.write_bytes(render(figure, "jpeg", dpi=120))


if __name__ == "__main__":
    main()
