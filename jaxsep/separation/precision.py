"""Which form a model's products take, and how `auto` finds the fastest one that is exact enough."""

import contextlib
import hashlib
import heapq
import json
import math
import os
import platform
import time
import zlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxsep
from jaxsep.errors import UserError, suggestion
from jaxsep.files import cache_dir, write_json
from jaxsep.models.base import Model
from jaxsep.models.packed import Form
from jaxsep.native import library
from jaxsep.runtime import PRECISIONS
from jaxsep.separation.chunks import Backlog

LEAST_DB = 35
"""How closely a narrow type must agree with float32."""
SHORTEST_SECONDS = 2
"""The least audio that makes a check. A CPU checks on no more than this."""

_VERSION = 1
_LEAST_SPEED_UP = 1.15
# Stems with less than this share of a stretch's energy show too little of the model.
_LEAST_SHARE = 1e-3
_STRETCHES = 3
_TIMING_SECONDS, _MOST_TIMINGS = 0.5, 5

Run = Callable[[np.ndarray], np.ndarray]


class Choice(NamedTuple):
    form: Form
    reason: str


def check_precision(precision: str) -> str:
    name = str(precision).strip().lower()
    if name not in PRECISIONS:
        raise UserError(f"There is no precision {precision!r}. {suggestion(name, PRECISIONS)}")
    return name


def runs_stored_int8(precision: str) -> bool:
    """Whether weights that are stored as int8 should be loaded as they are."""
    return check_precision(precision) in ("auto", "int8")


def forms_of(precision: Any, device: Any) -> list[Form]:
    """The ways to compute in this type on a device, the usual one first."""
    if device.platform == "cpu" and library.available():
        return [Form(precision, "native")]
    if device.platform == "cpu" and precision == "bfloat16":
        return [Form(precision), Form(precision, "xla-rounded")]
    return [Form(precision)]


def loudest(blocks: Iterable[np.ndarray], length: int) -> list[np.ndarray]:
    """The few loudest stretches of `length` samples, loudest first, and none that is silent."""
    waiting, kept = Backlog(), list[tuple[float, np.ndarray]]()
    for block in blocks:
        waiting.append(block)
        while waiting.end - waiting.start >= length:
            stretch = waiting.take(waiting.start + length)
            stretch = stretch - stretch.mean(axis=-1, keepdims=True)
            kept.append((float(np.square(stretch).sum()), stretch))
            kept = heapq.nlargest(_STRETCHES, kept, key=lambda each: each[0])
    return [stretch for energy, stretch in kept if energy > 0]


def choose(
    prepare: Callable[[Form], Run], stretches: Sequence[np.ndarray], device: Any
) -> Choice | None:
    """Runs each form beside float32. None if the model finds nothing in these stretches.

    `prepare` puts the model in a form, and gives a function that runs it on a stretch.
    """
    (exact,) = forms_of("float32", device)
    for stretch in stretches:
        expected, exact_seconds = _timed(prepare(exact), stretch)
        if _energy(expected) >= _LEAST_SHARE * _energy(stretch):
            break
    else:
        return None
    best, best_speed, notes = exact, _LEAST_SPEED_UP, []
    for form in [*forms_of("int8", device), *forms_of("bfloat16", device)]:
        if device.platform == "cpu" and best.precision == "int8" and best_speed >= 2:
            break  # Where int8 gains this much, bfloat16 runs on the same unit at half its rate.
        actual, seconds = _timed(prepare(form), stretch)
        error, speed = _energy(actual - expected), exact_seconds / seconds
        decibels = -10 * math.log10(max(error / _energy(expected), 1e-20))
        if not decibels >= LEAST_DB:
            notes.append(f"{form.precision} agrees with float32 to only {decibels:.1f} dB")
            continue
        notes.append(f"{form.precision} agrees to {decibels:.0f} dB at {speed:.1f}x the speed")
        if speed >= best_speed:
            best, best_speed = form, speed
    return Choice(best, "; ".join(notes))


def _timed(run: Run, stretch: np.ndarray) -> tuple[np.ndarray, float]:
    """The result, and the least time of as many runs as are quick to make."""
    times: list[float] = []
    while not times or (sum(times) < _TIMING_SECONDS and len(times) < _MOST_TIMINGS):
        start = time.perf_counter()
        result = run(stretch)
        times.append(time.perf_counter() - start)
    return result, min(times)


def _energy(audio: np.ndarray) -> float:
    return float(np.square(audio, dtype=np.float64).sum())


def record_path(model: Model, device: Any) -> Path:
    """Where the choice for these weights on this machine is kept."""
    kernels = library.identity() if device.platform == "cpu" else None
    machine = device.device_kind, platform.node(), os.cpu_count(), kernels, jax.__version__
    sums = [zlib.crc32(np.ravel(np.asarray(x)).view(np.uint8).data) for x in jax.tree.leaves(model)]
    key = repr((_VERSION, jaxsep.__version__, machine, model.config, sums))
    return cache_dir() / "precision" / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.json"


def recall(path: Path, device: Any) -> Choice | None:
    """None also for a record that cannot be read: the check then runs again."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        record = json.loads(path.read_text(encoding="utf-8"))
        form = Form(*record["form"])
        if form.precision in PRECISIONS[1:] and form in forms_of(form.precision, device):
            return Choice(form, str(record["reason"]))
    return None


def remember(path: Path, choice: Choice) -> None:
    with contextlib.suppress(UserError):  # A cache that cannot be written only costs time.
        write_json(path, {"version": _VERSION, **choice._asdict()})
