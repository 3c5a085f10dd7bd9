"""How many seconds of audio each model separates in a second, once it is compiled.

    python benchmarks/real_time.py MODEL... [--seconds 30] [--repeats 3]

The audio is noise at the model's own rate and channels, and the options are its defaults. The
models take turns, and each figure is a median.
"""

import argparse
import functools
import statistics
import timeit
from collections.abc import Sequence

import numpy as np

import jaxsep


def speeds(
    systems: Sequence[tuple[str, float | None]], seconds: float, repeats: int
) -> list[float]:
    """Times real time, for each model with its overlap in seconds. None is its default."""
    works = []
    for model, overlap in systems:
        separator = jaxsep.load(model)
        rate = separator.sample_rate
        shape = separator.channels, round(seconds * rate)
        audio = 0.1 * np.random.default_rng(0).standard_normal(shape, np.float32)
        works.append(functools.partial(separator.separate, audio, rate, overlap_seconds=overlap))
        works[-1]()
    rounds = [[timeit.timeit(work, number=1) for work in works] for _ in range(repeats)]
    return [seconds / statistics.median(times) for times in zip(*rounds, strict=True)]


def add_timing_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--repeats", type=int, default=3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="+", metavar="MODEL")
    add_timing_arguments(parser)
    args = parser.parse_args()
    found = speeds([(model, None) for model in args.models], args.seconds, args.repeats)
    for model, speed in zip(args.models, found, strict=True):
        print(f"{speed:6.1f}x real time  {model}")


if __name__ == "__main__":
    main()
