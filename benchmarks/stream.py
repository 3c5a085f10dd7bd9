"""What a stream costs beside `separate`, how long a block takes, and whether either drifts.

    python benchmarks/stream.py                 # about 5 minutes of two cores
    python benchmarks/stream.py --data DATA     # the SDR of `small`, instead

The published size has random weights, in int8. A block is one step of the model: a shorter one
only waits in a buffer. The two sides take turns in one process.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import psutil
from flax import nnx

import jaxsep
from jaxsep.audio.channels import match_channels
from jaxsep.audio.decode import read
from jaxsep.checkpoints.load import load_model
from jaxsep.models import RoFormer, RoFormerConfig
from jaxsep.separation.chunks import Options
from jaxsep.separation.engine import Engine
from jaxsep.separation.runner import Runner
from jaxsep.separation.stream import Stream

RATE = 44100
LATENCIES = None, 0.2


def noise(samples: int) -> np.ndarray:
    return 0.1 * np.random.default_rng(0).standard_normal((2, samples), np.float32)


def timed(work: Callable[..., object], *arguments: object) -> tuple[float, float]:
    """Seconds by the clock, and of all cores."""
    wall, cpu = time.perf_counter(), time.process_time()
    work(*arguments)
    return time.perf_counter() - wall, time.process_time() - cpu


def started(runner: Runner, latency: float | None) -> tuple[Stream, int]:
    """A stream that is under way, and the samples in its step."""
    stream = Stream(runner, RATE, 2, latency)
    sizes = [stream.push(noise(441))["vocals"].shape[1] for _ in range(150)]
    return stream, max(sizes)


def compare(name: str, runner: Runner, chunks: int, rounds: int) -> None:
    engine, config = Engine([runner], Options()), runner.config
    overlap = engine.chunkings[0].overlap
    # In a long song each chunk adds its length less the overlap, so count only that.
    fresh = chunks * (config.chunk_size - overlap)
    song = noise(fresh + overlap)
    streams = {latency: started(runner, latency) for latency in LATENCIES}
    passes, blocks = [], {latency: [] for latency in LATENCIES}
    for _ in range(rounds + 1):
        passes.append(timed(lambda: list(engine.stream([song[None]], RATE))))
        for latency, (stream, size) in streams.items():
            starts = range(0, fresh - size, size) if len(passes) > 1 else ()
            blocks[latency] += [timed(stream.push, song[:, at : at + size]) for at in starts]
    wall, cpu = np.mean(passes[1:], axis=0) * RATE / fresh  # The first one compiled.
    print(f"| {name} | `separate` | | | | {wall:.3f} s | {cpu:.3f} s |")
    for latency, (stream, size) in streams.items():
        times = 1000 * np.array(blocks[latency])[:, 0]
        costs = np.mean(blocks[latency], axis=0) * RATE / size
        print(
            f"| {name} | {stream.latency:.2f} s{'' if latency else ' (default)'} "
            f"| {1000 * size / RATE:.0f} ms | {np.median(times):.1f} ms | {times.max():.1f} ms "
            f"| {costs[0]:.3f} s, {costs[0] / wall:.2f}x "
            f"| {costs[1]:.3f} s, {costs[1] / cpu:.2f}x |",
            flush=True,
        )


def endure(runner: Runner, minutes: float, parts: int = 6) -> None:
    stream, size = started(runner, None)
    block, count = noise(size), round(minutes * 60 * RATE / size / parts)
    print("\n| `small`, minutes in | median block | its CPU time | worst block | memory |")
    print("|---" * 5 + "|")
    for part in range(1, parts + 1):
        wall, cpu = 1000 * np.array([timed(stream.push, block) for _ in range(count)]).T
        print(
            f"| {minutes * part / parts:g} | {np.median(wall):.1f} ms | {np.median(cpu):.1f} ms "
            f"| {wall.max():.1f} ms | {psutil.Process().memory_info().rss / 1e6:.0f} MB |",
            flush=True,
        )


def score(runner: Runner, data: str) -> None:

    separator, scores = jaxsep.load("small"), {"separate": [], **{each: [] for each in LATENCIES}}
    for path in sorted(Path(data).glob("*/vocals.*")):
        (vocals, rate), (rest, _) = read(path), read(path.with_stem("accompaniment"))
        vocals = match_channels(vocals, 2)
        mixture = vocals + rest
        estimates = {"separate": separator.separate(mixture, rate)["vocals"]}
        for latency in LATENCIES:
            stream = Stream(runner, rate, 2, latency)
            parts = stream.push(mixture)["vocals"], stream.flush()["vocals"]
            estimates[latency] = np.hstack(parts)
        for side, estimate in estimates.items():
            scores[side].append(jaxsep.metrics.sdr(vocals, estimate))
    for side, values in scores.items():
        mean, median = statistics.mean(values), statistics.median(values)
        print(f"{side or 'default'}: mean {mean:.2f} dB, median {median:.2f} dB of {len(values)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--rounds", type=int, default=4, help="turns that each side takes")
    add("--minutes", type=float, default=60, help="of input, for the test of drift")
    add("--data", help="a folder of songs, each a folder with vocals.* and accompaniment.*")
    args = parser.parse_args()
    small = Runner(load_model("small"))
    if args.data:
        return score(small, args.data)
    endure(small, args.minutes)
    print("\n| model | latency | block | median | worst | time for a second | CPU time |")
    print("|---" * 7 + "|")
    compare("`small`, float32", small, 12, args.rounds)
    published = RoFormer(RoFormerConfig(window=10, sinks=8), rngs=nnx.Rngs(0))
    compare("published size, int8", Runner(published, precision="int8"), 1, args.rounds)


if __name__ == "__main__":
    main()
