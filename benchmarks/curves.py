"""Draws the validation scores of training runs.

python benchmarks/curves.py RUN... -o curves.png [--stem vocals] [--minutes]
"""

import argparse
import json
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from jaxsep.evaluation.report.figures import render, styled


@styled
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("runs", nargs="+", type=Path, metavar="RUN")
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--stem", default="vocals")
    parser.add_argument("--minutes", action="store_true", help="against training time, not steps")
    args = parser.parse_args()
    figure, score = Figure((6.4, 3.4)), f"valid_sdr/{args.stem}"
    axes = figure.subplots()
    for run in args.runs:
        rows = list(map(json.loads, (run / "metrics.jsonl").read_text().splitlines()))
        steps = [row["step"] for row in rows]
        seconds = np.cumsum(np.diff(steps, prepend=0) * [r.get("step_seconds", 0) for r in rows])
        places = seconds / 60 if args.minutes else steps
        points = [(x, row[score]) for x, row in zip(places, rows, strict=True) if score in row]
        if not points:
            parser.error(f"{run} has no validation score for {args.stem}")
        axes.plot(*zip(*points, strict=True), marker=".", label=run.name)
    axes.set(
        xlabel="minutes" if args.minutes else "step", ylabel=f"validation SDR, {args.stem} (dB)"
    )
    axes.grid()
    axes.legend()
    args.output.write_bytes(render(figure, "png", dpi=110))


if __name__ == "__main__":
    main()
