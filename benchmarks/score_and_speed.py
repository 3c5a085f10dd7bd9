"""Scores models on a data set, times them in turn, and draws the one against the other.

    python benchmarks/score_and_speed.py MODEL... --data DIR -o picture.png [--overlaps 1 0.25]

A line joins a model's points at each overlap.
"""

import argparse
from pathlib import Path

from matplotlib.figure import Figure
from real_time import add_timing_arguments, speeds

import jaxsep
from jaxsep.evaluation.report.figures import render, styled


@styled
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="+", metavar="MODEL")
    parser.add_argument("--data", required=True)
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--overlaps", nargs="+", type=float, default=[1, 0.25], metavar="SECONDS")
    parser.add_argument("--stem", default="vocals")
    add_timing_arguments(parser)
    args = parser.parse_args()

    systems = [(model, overlap) for model in args.models for overlap in args.overlaps]
    lines: dict[str, list[tuple[float, float]]] = {model: [] for model in args.models}
    found = speeds(systems, args.seconds, args.repeats)
    for (model, overlap), speed in zip(systems, found, strict=True):
        scores = jaxsep.evaluate(model, args.data, metrics=["sdr"], overlap_seconds=overlap)
        sdr = scores["summary"][args.stem]["sdr"]
        print(f"{speed:6.1f}x real time  {sdr:5.2f} dB  {model}, overlap {overlap:g} s")
        lines[model].append((speed, sdr))

    figure = Figure((6.4, 3.4))
    axes = figure.subplots()
    for model, points in lines.items():
        axes.plot(*zip(*sorted(points), strict=True), marker="o", label=Path(model).name)
    axes.set(xlabel="times real time", ylabel=f"median SDR of {args.stem}, dB")
    axes.set_xlim(left=0)
    axes.grid()
    axes.legend()
    args.output.write_bytes(render(figure, "png", dpi=110))


if __name__ == "__main__":
    main()
