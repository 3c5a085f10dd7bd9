"""jaxsep beside PyTorch on this CPU: in turn, on the same random weights, in float32.

    make peer
    .venv-peer/bin/python benchmarks/cpu.py [chunk op train song memory start] [--repeats N]

All parts take about 35 minutes on two cores, 14 GB of memory and 2 GB of temporary files.
Run nothing else meanwhile.
"""

import argparse
import functools
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import soundfile
from harness import Command, Finished, in_turn, run, task

RATE = 44100
ours = functools.partial(task, "side_jaxsep")
peer = functools.partial(task, "side_msst")


def noise(*shape: int) -> np.ndarray:
    return 0.1 * np.random.default_rng(0).standard_normal(shape, dtype=np.float32)


def show(label: str, seconds: float, *notes: str) -> None:
    print(f"  {label:<44}{seconds:9.3f} s  {'  '.join(notes)}", flush=True)


def memory_of(finished: Finished) -> str:
    return f"{finished.peak_gb:.2f} GB"


def gains(each: Finished, results: dict[str, Finished]) -> str:
    plain, tuned = (results[label].seconds / each.seconds for label in ("msst", "msst, tuned"))
    return f"{plain:.2f}x msst, {tuned:.2f}x tuned"


class Benchmark:
    def __init__(self, folder: Path, repeats: int) -> None:
        self.folder, self.repeats = folder, repeats
        self.full, self.wsa = folder / "full.ckpt", folder / "wsa.safetensors"
        os.environ["JAXSEP_CACHE"] = str(folder / "cache")

    @functools.cached_property
    def published(self) -> dict[str, int]:
        """Writes the published-size models when first asked for the FLOPs of their chunks."""
        return run(ours("write_models", self.folder)).result

    @functools.cached_property
    def small(self) -> dict:
        """Writes the small models when first asked for the training settings."""
        return run(ours("write_small_models", self.folder)).result

    def chunk(self) -> None:
        """One 8 s chunk at the published size"""
        flops, peak = self.published, run(ours("matmul_peak")).result
        print(f"  matmul peak: {peak / 1e9:.0f} GFLOP/s")
        mixture, theirs, mine, unused = (self.folder / f"{name}.npy" for name in "abcd")
        np.save(mixture, noise(2, 8 * RATE))
        tasks = {
            "jaxsep, wsa": ours("chunk", self.wsa, mixture, unused),
            "msst": peer("chunk", self.full, mixture, theirs),
            "jaxsep, full": ours("chunk", self.full, mixture, mine),
            "msst, tuned": peer("chunk", self.full, mixture, unused, tuned=True),
        }
        results = in_turn(tasks, self.repeats)
        for label, each in results.items():
            share = flops["wsa" if "wsa" in label else "full"] / each.seconds / peak
            show(label, each.seconds, memory_of(each), f"{share:.0%} of peak", gains(each, results))
        expected, actual = np.load(theirs), np.load(mine)
        parity = 10 * np.log10(np.sum(expected**2) / np.sum((expected - actual) ** 2))
        print(f"  parity with full attention: {parity:.0f} dB")

    def op(self) -> None:
        """The WSA op at (60, length, 8, 64), window 10, 8 sinks"""
        for length, rounds in [(809, 4 * self.repeats), (6009, 2 * self.repeats)]:
            shape = 60, length, 8, 64
            tasks = {
                "compiled flex_attention": peer("attention", shape),
                "jaxsep": ours("attention", shape, False),
                "q + k + v": ours("attention", shape, True),
            }
            if length == 809:
                tasks["ten times the length"] = ours("attention", (60, 10 * length, 8, 64), False)
            seconds = {label: each.seconds for label, each in in_turn(tasks, rounds).items()}
            for label, each in seconds.items():
                show(f"{length}: {label}", each, f"{each / seconds['jaxsep']:.2f}x jaxsep's time")
        profile = run(ours("attention_profile", (60, 809, 8, 64), self.folder / "trace")).result
        print("  at 809:", ", ".join(f"{kind} {share:.0%}" for kind, share in profile.items()))

    def train(self) -> None:
        """A training step of mel_roformer.py:mir1k"""
        model, batch = self.folder / "trained.ckpt", self.folder / "batch.npz"
        train, samples = self.small["train"], self.small["model"]["chunk_size"]
        mixture = noise(train["batch_per_device"], 1, samples)
        np.savez(batch, mixture=mixture, targets=mixture[:, None] / 2)
        tasks = {
            "jaxsep": ours("training_step", model, batch, True),
            "msst": peer("training_step", model, batch, train),
            "jaxsep, without train.tune_cpu": ours("training_step", model, batch, False),
            "msst, tuned": peer("training_step", model, batch, train, tuned=True),
        }
        # Turns are long, as training is: after a pause, threads take a while to find both cores.
        results = in_turn(tasks, self.repeats, calls=25)
        for label, each in results.items():
            show(label, each.seconds, f"loss after a step {each.result:.4f}", gains(each, results))

    def song(self) -> None:
        """A 60 s song, the whole command with default settings, run once"""
        _, song = self.published, self._audio(60)
        mine = run(self._separate(song, self.wsa))
        show("jaxsep separate, wsa", mine.seconds, memory_of(mine))
        options = {
            "model_type": "mel_band_roformer",
            "config_path": self.full.with_suffix(".yaml"),
            "start_check_point": self.full,
            "input_folder": song.parent,
            "store_dir": self.folder / "msst-stems",
        }
        flags = [f"--{name}={value}" for name, value in options.items()]
        command = Path(sys.executable).with_name("msst-inference")
        theirs = run(Command([command, *flags, "--force_cpu", "--extract_instrumental"]))
        ratio = f"{theirs.seconds / mine.seconds:.2f}x"
        show("msst-inference, half overlap", theirs.seconds, memory_of(theirs), ratio)

    def memory(self) -> None:
        """Peak memory of jaxsep separate against length, with a model of wsa.py:small's size"""
        _, model = self.small, self.folder / "small.safetensors"
        run(self._separate(self._audio(10), model))  # Fills the compilation cache.
        for seconds in (60, 600):
            each = run(self._separate(self._audio(seconds), model))
            show(f"{seconds} s of audio", each.seconds, memory_of(each))

    def start(self) -> None:
        """jaxsep separate at the published size, from start to its first chunk"""
        _, command = self.published, self._separate(self._audio(8), self.wsa)
        environment = os.environ | {"JAXSEP_CACHE": str(self.folder / "empty-cache")}
        times = [
            _until_first_chunk(command.arguments, environment) for _ in range(1 + self.repeats)
        ]
        for label, runs in [("first run", times[:1]), ("later runs", times[1:])]:
            begun, done = map(statistics.median, zip(*runs, strict=True))
            show(f"{label}, until the chunk begins", begun)
            show(f"{label}, until its stems are written", done)

    def _audio(self, seconds: int) -> Path:
        path = self.folder / f"audio-{seconds}" / "song.wav"
        path.parent.mkdir(exist_ok=True)
        with soundfile.SoundFile(path, "w", RATE, 2) as file:
            for _ in range(seconds):  # A child's peak memory starts from its parent's.
                file.write(noise(RATE, 2))
        return path

    def _separate(self, song: Path, model: Path) -> Command:
        options = "--model", model, "-o", self.folder / "stems", "--overwrite"
        return Command(["-m", "jaxsep", "separate", song, *options])


def _until_first_chunk(
    arguments: Sequence[object], environment: dict[str, str]
) -> tuple[float, float]:
    """Seconds until JAX logs that the model's program is ready, and until the command ends."""
    start, ready = time.perf_counter(), None
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=environment | {"JAX_LOG_COMPILES": "1", "JAX_PLATFORMS": "cpu"},
        stderr=subprocess.PIPE,
        text=True,
    ) as child:
        for line in child.stderr:
            if "Finished XLA compilation" in line:
                ready = time.perf_counter() - start
    if child.returncode or ready is None:
        raise RuntimeError(f"{arguments} failed, or compiled nothing.")
    return ready, time.perf_counter() - start


def main() -> None:
    parts = ["chunk", "op", "train", "memory", "start", "song"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--repeats", type=int, default=3, help="runs to take the median of")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}")
    with tempfile.TemporaryDirectory() as folder:
        benchmark = Benchmark(Path(folder), args.repeats)
        for name in args.parts or parts:
            part = getattr(benchmark, name)
            print(part.__doc__, flush=True)
            part()


if __name__ == "__main__":
    main()
