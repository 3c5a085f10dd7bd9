"""Draws the validation scores of training runs.

python benchmarks/curves.py RUN... -o curves.png [--stem vocals]
"""

import argparse
import json
from pathlib import Path

from matplotlib.figure import Figure

from jaxsep.evaluation.drawing import render, styled


@styled
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("runs", nargs="+", type=Path, metavar="RUN")
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--stem", default="vocals")
    args = parser.parse_args()
    figure, score = Figure((6.4, 3.4)), f"valid_sdr/{args.stem}"
    axes = figure.subplots()
    for run in args.runs:
        rows = map(json.loads, (run / "metrics.jsonl").read_text().splitlines())
        points = [(row["step"], row[score]) for row in rows if score in row]
        if not points:
            parser.error(f"{run} has no validation score for {args.stem}")
        axes.plot(*zip(*points, strict=True), marker=".", label=run.name)
    axes.set(xlabel="step", ylabel=f"validation SDR, {args.stem} (dB)")
    axes.grid()
    axes.legend()
    args.output.write_bytes(render(figure, "png", dpi=110))


if __name__ == "__main__":
    main()
