"""jaxsep beside OpenVINO and PyTorch on this CPU: in turn, on the same random weights.

    make benchmark
    .venv-peer/bin/python benchmarks/cpu.py [chunk forms fast op song train memory] [--python P]

All parts take about an hour on two cores, 16 GB of memory and 4 GB of temporary files.
Run nothing else meanwhile.
"""

import argparse
import functools
import os
import statistics
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from harness import Command, Finished, in_turn, run, task

RATE, FRAMES = 44100, 801
NO_KERNELS = {"JAXSEP_NATIVE": "off"}
ours = functools.partial(task, "side_jaxsep")
peer = functools.partial(task, "side_msst")
openvino = functools.partial(task, "side_openvino")


def noise(*shape: int) -> np.ndarray:
    return 0.1 * np.random.default_rng(0).standard_normal(shape, dtype=np.float32)


def show(label: str, seconds: float, *notes: str) -> None:
    print(f"  {label:<52}{seconds:9.3f} s  {'  '.join(notes)}", flush=True)


def memory_of(finished: Finished) -> str:
    return f"{finished.peak_gb:.2f} GB"


def gains(each: Finished, results: dict[str, Finished]) -> str:
    plain, tuned = (results[label].seconds / each.seconds for label in ("msst", "msst, tuned"))
    return f"{plain:.2f}x msst, {tuned:.2f}x tuned"


class Benchmark:
    def __init__(self, folder: Path, repeats: int, pythons: Sequence[str]) -> None:
        self.folder, self.repeats = folder, repeats
        self.pythons = {run(ours("versions")._replace(python=p)).result: p for p in pythons}
        self.sides = {version: _with(ours, python=p) for version, p in self.pythons.items()}
        self.first, self.ours = next(iter(self.sides.items()))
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
        """One 8 s chunk at the published size, beside the peers"""
        _, full = self.published, self.full
        if not full.with_suffix(".xml").exists():
            print(f"  OpenVINO: {run(openvino('convert', full, FRAMES)).result}")
        sides = {"OpenVINO": (openvino, full), "msst": (peer, full)}
        for version, side in self.sides.items():
            sides[f"{version}: full, auto"] = side, full, "auto"
            sides[f"{version}: wsa, auto"] = side, self.wsa, "auto"
        sides[f"{self.first}: full, float32"] = self.ours, full, "float32"
        self._chunks(sides, "OpenVINO", exact={full: "msst"})

    def forms(self) -> None:
        """One WSA chunk in each type, with the CPU kernels and without"""
        _, wsa = self.published, self.wsa
        plain = {v: _with(side, environment=NO_KERNELS) for v, side in self.sides.items()}
        sides = {
            f"{version}: no kernels, {precision}": (side, wsa, precision)
            for version, side in plain.items()
            for precision in ("float32", "auto")
        }
        first = next(iter(sides))
        sides |= {name: (self.ours, wsa, name) for name in ("float32", "bfloat16", "int8")}
        sides["int8, on one core"] = self.ours, wsa, "int8", 1
        self._chunks(sides, first, exact={wsa: first})

    def fast(self) -> None:
        """One chunk with the student of wsa.py:fast"""
        _, models = self.published, {"wsa": self.wsa, "fast": self.wsa.with_stem("fast")}
        sides = {
            f"{name}, {precision}": (self.ours, model, precision)
            for precision in ("auto", "float32")
            for name, model in models.items()
        }
        self._chunks(sides, "wsa, auto", exact={m: f"{n}, float32" for n, m in models.items()})

    def _chunks(self, sides: dict[str, tuple], base: str, exact: dict[Path, str]) -> None:
        """Each side is a task's maker, a model and options. `exact` names a model's reference."""
        mixture = self.folder / "mixture.npy"
        np.save(mixture, noise(2, 8 * RATE))
        outputs = {label: self.folder / f"output-{i}.npy" for i, label in enumerate(sides)}
        tasks = {
            label: side("chunk", model, mixture, outputs[label], *options)
            for label, (side, model, *options) in sides.items()
        }
        results = in_turn(tasks, self.repeats)
        for label, each in results.items():
            notes = [memory_of(each), f"{results[base].seconds / each.seconds:.2f}x {base}"]
            if (reference := exact.get(sides[label][1], label)) != label:
                expected, actual = np.load(outputs[reference]), np.load(outputs[label])
                with np.errstate(divide="ignore"):  # `auto` may have chosen float32 itself.
                    parity = 10 * np.log10(np.sum(expected**2) / np.sum((expected - actual) ** 2))
                notes.append(f"{parity:.0f} dB")
            show(label, each.seconds, *notes)

    def op(self) -> None:
        """The WSA op at (60, length, 8, 64), window 10, 8 sinks"""
        for length, rounds in [(809, 4 * self.repeats), (6009, self.repeats)]:
            shape = 60, length, 8, 64
            tasks = {"compiled flex_attention": peer("attention", shape)}
            tasks |= {name: side("attention", shape, False) for name, side in self.sides.items()}
            plain = _with(self.ours, environment=NO_KERNELS)
            tasks["no kernels"] = plain("attention", shape, False)
            tasks["q + k + v"] = self.ours("attention", shape, True)
            seconds = {label: each.seconds for label, each in in_turn(tasks, rounds).items()}
            for label, each in seconds.items():
                ratio = seconds["compiled flex_attention"] / each
                show(f"{length}: {label}", each, f"{ratio:.2f}x flex_attention")

    def train(self) -> None:
        """A training step of mel_roformer.py:mir1k"""
        model, batch = self.folder / "trained.ckpt", self.folder / "batch.npz"
        train, samples = self.small["train"], self.small["model"]["chunk_size"]
        mixture = noise(train["batch_per_device"], 1, samples)
        np.savez(batch, mixture=mixture, targets=mixture[:, None] / 2)
        tasks = {
            "jaxsep": self.ours("training_step", model, batch, True),
            "msst": peer("training_step", model, batch, train),
            "jaxsep, without train.tune_cpu": self.ours("training_step", model, batch, False),
            "msst, tuned": peer("training_step", model, batch, train, tuned=True),
        }
        # Turns are long, as training is: after a pause, threads take a while to find both cores.
        results = in_turn(tasks, self.repeats, calls=25)
        for label, each in results.items():
            show(label, each.seconds, f"loss after a step {each.result:.4f}", gains(each, results))

    def song(self) -> None:
        """A 60 s song with the WSA model, the whole command"""
        _, song = self.published, self._audio(60)
        stored = self.wsa.with_stem("wsa-int8")
        commands = {
            f"{version}: auto": self._separate(song, self.wsa)._replace(python=python)
            for version, python in self.pythons.items()
        }
        commands["auto, from stored int8"] = self._separate(song, stored)
        commands["float32"] = self._separate(song, self.wsa, "--precision", "float32")
        environment = {"JAXSEP_CACHE": str(self.folder / "empty-cache")}
        commands = {label: c._replace(environment=environment) for label, c in commands.items()}
        for label, command in commands.items():
            if label != "float32":
                each = run(command)
                show(f"first time, {label}", each.seconds, memory_of(each))
        turns = [{label: run(c) for label, c in commands.items()} for _ in range(self.repeats)]
        seconds = {label: statistics.median(t[label].seconds for t in turns) for label in commands}
        for label, each in seconds.items():
            peak = memory_of(max((turn[label] for turn in turns), key=lambda f: f.peak_gb))
            ratios = f"{60 / each:.2f}x real time", f"{seconds['float32'] / each:.2f}x float32"
            show(label, each, peak, *ratios)

    def memory(self) -> None:
        """Peak memory of jaxsep separate against length, with a model of wsa.py:small's size"""
        _, model = self.small, self.folder / "small.safetensors"
        run(self._separate(self._audio(10), model))  # Fills the compilation cache.
        for seconds in (60, 600):
            each = run(self._separate(self._audio(seconds), model))
            show(f"{seconds} s of audio", each.seconds, memory_of(each))

    def _audio(self, seconds: int) -> Path:
        path = self.folder / f"audio-{seconds}" / "song.wav"
        path.parent.mkdir(exist_ok=True)
        with soundfile.SoundFile(path, "w", RATE, 2) as file:
            for _ in range(seconds):  # A child's peak memory starts from its parent's.
                file.write(noise(RATE, 2))
        return path

    def _separate(self, song: Path, model: Path, *flags: str) -> Command:
        options = "--model", model, "-o", self.folder / "stems", "--overwrite", *flags
        return Command(["-m", "jaxsep", "separate", song, *options], {}, self.pythons[self.first])


def _with(side: Callable[..., Command], **changes: Any) -> Callable[..., Command]:
    return lambda *arguments: side(*arguments)._replace(**changes)


def main() -> None:
    parts = ["chunk", "forms", "fast", "op", "song", "train", "memory"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--repeats", type=int, default=3, help="runs to take the median of")
    parser.add_argument(
        "--python",
        action="append",
        help="a Python with jaxsep for our side (default: this one); more are run beside the first",
    )
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}")
    with tempfile.TemporaryDirectory() as folder:
        benchmark = Benchmark(Path(folder), args.repeats, args.python or [sys.executable])
        for name in args.parts or parts:
            part = getattr(benchmark, name)
            print(part.__doc__, flush=True)
            part()


if __name__ == "__main__":
    main()
