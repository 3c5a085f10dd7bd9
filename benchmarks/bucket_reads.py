"""What one training example costs when the data is in a bucket, counted at an emulator.

    python -m tests.bucket.isolated -m benchmarks.bucket_reads --data MUSDB18-HQ

A proxy holds each request back for --delay seconds, as a distant bucket would. Round trips are the
longest chain of requests that waited for one another. The emulator keeps the data in memory.
"""

import argparse
import contextlib
import itertools
import time

from jaxsep.data.config import DataConfig
from jaxsep.data.dataset import open_dataset
from jaxsep.data.layouts import find_tracks
from jaxsep.data.prepare import prepare
from jaxsep.data.sampling.batches import training_batches
from jaxsep.models.base import ModelConfig
from tests.bucket.emulator import Emulator, emulated, round_trips


def measure(emulator: Emulator, config: DataConfig, args: argparse.Namespace) -> str:
    """One row of the table."""
    model = ModelConfig(
        architecture="none", sample_rate=44100, channels=2, chunk_size=round(args.seconds * 44100)
    )
    stream = training_batches(open_dataset(config), model, batch_size=1, seed=0)
    with contextlib.closing(stream):
        emulator.delay = args.delay
        list(itertools.islice(stream, 8))  # Opens the shards.
        emulator.requests.clear()
        start = time.perf_counter()
        count = sum(1 for _ in itertools.islice(stream, args.examples))
        seconds, requests = time.perf_counter() - start, list(emulator.requests)
    time.sleep(50 * args.delay)  # The threads finish the examples in hand.
    emulator.reset()
    megabytes = sum(request.received for request in requests) / 1e6
    figures = len(requests), round_trips(requests), megabytes, 1000 * seconds
    return f"| {config.threads} | " + " | ".join(f"{x / count:.1f}" for x in figures) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", default="demo")
    parser.add_argument("--seconds", type=float, default=8.0, help="the length of an example")
    parser.add_argument("--examples", type=int, default=60, help="how many to count")
    parser.add_argument("--delay", type=float, default=0.03, help="seconds added to each request")
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 4])
    args = parser.parse_args()

    with emulated() as emulator:
        prepare(find_tracks(args.data), root := emulator.make_bucket("data"))
        print("| data.threads | requests | round trips | MB | ms |\n|---|---|---|---|---|")
        for threads in args.threads:
            print(measure(emulator, DataConfig(root=root, threads=threads), args), flush=True)


if __name__ == "__main__":
    main()
