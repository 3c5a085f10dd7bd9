"""How many seconds of audio each model separates in a second, once it is compiled.

    python benchmarks/real_time.py MODEL... [--seconds 30] [--repeats 3]

The audio is noise at the model's own rate and channels, and the options are its defaults. The
models take turns, and each figure is a median.
"""

import argparse
import functools
import statistics
import timeit

import numpy as np

import jaxsep


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="+", metavar="MODEL")
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()

    works = {}
    for model in args.models:
        separator = jaxsep.load(model)
        shape = separator.channels, round(args.seconds * separator.sample_rate)
        audio = 0.1 * np.random.default_rng(0).standard_normal(shape, np.float32)
        works[model] = functools.partial(separator.separate, audio, separator.sample_rate)
        works[model]()
    rounds = [
        {model: timeit.timeit(work, number=1) for model, work in works.items()}
        for _ in range(args.repeats)
    ]
    for model in works:
        seconds = statistics.median(times[model] for times in rounds)
        print(f"{args.seconds / seconds:6.1f}x real time  {model}")


if __name__ == "__main__":
    main()
