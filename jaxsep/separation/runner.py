"""A model's passes over rows of equal length, shared out among devices."""

import contextlib
import functools
import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from jaxsep.audio.channels import match_channels
from jaxsep.audio.resample import resample
from jaxsep.errors import UserError
from jaxsep.models.base import Model
from jaxsep.models.packed import Form
from jaxsep.models.weights import packables_of, packed, with_stems
from jaxsep.native import ops
from jaxsep.runtime.allocator import release_freed_memory
from jaxsep.runtime.precision import rounding_to
from jaxsep.separation import precision as precisions
from jaxsep.separation.chunks import Options, pad_to

logger = logging.getLogger(__name__)

# A row's first signal is the mixture. Any others are references, one for each stem.
Rows = Float[np.ndarray, "rows signals channels samples"]
Estimates = Float[np.ndarray, "rows stems channels samples"]

_ACCELERATOR_BATCH = 4


class Runner:
    def __init__(
        self, model: Model, devices: Sequence[Any] | None = None, precision: str = "float32"
    ) -> None:
        self.config, self.precision = model.config, precisions.check_precision(precision)
        self.devices = tuple(devices or jax.local_devices())
        self._apply, self._weights_place, self._rows_place = _program(self.devices)
        self._arrays, self._structure = jax.tree.flatten(model)
        self._compiled: dict[tuple[Form, tuple[int, ...]], jax.stages.Compiled] = {}
        self._forget()

    def _forget(self) -> None:
        """Drops all that was made from the weights."""
        self._form: Form | None = None
        self._model: Any = None
        self._record: Path | None = None
        """Where `auto` will keep its choice, until it has made one."""
        self._parts: dict[tuple[int, ...], Runner] = {}

    @property
    def form(self) -> Form:
        """Asking for it readies the weights. Until `auto` has chosen, they run in float32."""
        if self._form is not None:
            return self._form
        device, precision = self.devices[0], self.precision
        if precision == "auto" and (device.platform != "cpu" or packables_of(self._given)):
            self._record = precisions.record_path(self._given, device)
            if choice := precisions.recall(self._record, device):
                return self._accept(choice, "as checked before")
        return self._use(precisions.forms_of(precision.replace("auto", "float32"), device)[0])

    def heads_for(self, wanted: Iterable[int]) -> tuple[int, ...]:
        """The stems that must be computed to have these: all, unless each has its own module."""
        config = self.config
        apart = config.stem_modules and not config.uses_references
        return tuple(sorted(set(wanted)) if apart else range(len(config.stems)))

    def only(self, heads: tuple[int, ...]) -> "Runner":
        """The runner that computes just the stems that `heads_for` gave."""
        if len(heads) == len(self.config.stems):
            return self
        if heads not in self._parts:
            part = Runner(with_stems(self._given, heads), self.devices, self.precision)
            self._parts = {heads: part}  # Each may hold packed weights, so only one is kept.
        return self._parts[heads]

    @property
    def _given(self) -> Model:
        return jax.tree.unflatten(self._structure, self._arrays)

    def _use(self, form: Form) -> Form:
        self._form = self._model = None  # The last form's weights go first.
        self._model = jax.device_put(packed(self._given, form), self._weights_place)
        self._form = form
        if form.precision != "float32":
            release_freed_memory()
        return form

    def _accept(self, choice: precisions.Choice, when: str) -> Form:
        logger.info("Chose %s, %s: %s.", choice.form.precision, when, choice.reason)
        self._record = None
        return choice.form if choice.form == self._form else self._use(choice.form)

    @property
    def check_seconds(self) -> float:
        """An accelerator shows its speed only on a whole chunk."""
        chunk = self.config.chunk_size / self.config.sample_rate
        return max(precisions.SHORTEST_SECONDS, 0 if self.devices[0].platform == "cpu" else chunk)

    def settle(self, read: Callable[[], Iterable[np.ndarray]], rate: int) -> None:
        """Lets `auto` choose on this audio, unless it has chosen.

        `read` gives the audio in blocks of (channels, samples). Audio that shows too little of the
        model runs in float32, and leaves the choice to the next.
        """
        exact = self.form
        if self._record is None:
            return
        config, device, width = self.config, self.devices[0], self._width(Options())
        length = round(self.check_seconds * config.sample_rate)
        samples = min(length, config.chunk_size)
        stretches = []
        for loud in precisions.loudest(read(), math.ceil(self.check_seconds * rate)):
            audio = resample(match_channels(loud, config.channels), rate, config.sample_rate)
            rows = pad_to(audio, length)[:, : length - length % samples]
            stretches.append(np.stack(np.split(rows, length // samples, axis=1))[:, None])

        def prepare(form: Form) -> precisions.Run:
            self._use(form)
            self._compile((width, *stretches[0].shape[1:]))
            return lambda rows: np.concatenate(
                [self.one_pass(rows[at : at + width], width) for at in range(0, len(rows), width)]
            )

        try:
            choice = precisions.choose(prepare, stretches, device)
        except BaseException:
            self._use(exact)  # An unchecked form must not stay.
            raise
        if choice is None:
            logger.info("Using float32: this audio is too short or quiet to check a narrower type.")
            return
        precisions.remember(self._record, choice)
        self._accept(choice, "by a check that runs once")

    def follow(self, model: Model) -> bool:
        """Takes up the model's present arrays. False if what is compiled does not fit them."""
        structure: Any
        arrays, structure = jax.tree.flatten(model)
        if structure != self._structure:
            return False
        pairs = list(zip(arrays, self._arrays, strict=True))
        if any(new is not old for new, old in pairs):
            if any((new.shape, new.dtype) != (old.shape, old.dtype) for new, old in pairs):
                return False
            self._arrays = arrays
            self._forget()
        return True

    def chunks_at_once(self, rows_per_chunk: int, options: Options) -> int:
        """The fewest chunks that leave no pass part empty."""
        width = self._width(options)
        return width // math.gcd(width, rows_per_chunk * len(self._views(options)))

    def __call__(self, rows: Rows, options: Options) -> Estimates:
        """Estimates for any number of rows. Digital silence is its own estimate."""
        config, views = self.config, self._views(options)
        estimates = np.zeros((len(rows), len(config.stems), *rows.shape[2:]), np.float32)
        sounding = np.flatnonzero(rows[:, 0].any(axis=(1, 2)))
        jobs = [(row, view) for row in sounding for view in views]
        width = self._width(options)
        for first in range(0, len(jobs), width):
            batch = jobs[first : first + width]
            results = self.one_pass(np.stack([view(rows[row]) for row, view in batch]), width)
            for (row, view), result in zip(batch, results, strict=True):
                estimates[row] += view(result) / len(views)
        if not np.isfinite(estimates).all():
            raise UserError("the model gave NaN or infinite samples. Check its weights.")
        return estimates

    def one_pass(self, rows: Rows, width: int) -> Estimates:
        """Runs up to `width` rows, repeated to fill it so that the compiled program is reused."""
        filled = jax.device_put(rows[np.arange(width) % len(rows)], self._rows_place)
        with self._explaining(filled.shape), jax.default_device(self.devices[0]):
            return np.asarray(self._compile(filled.shape)(self.model, filled))[: len(rows)]

    def _compile(self, shape: tuple[int, ...]) -> jax.stages.Compiled:
        key = self.form, shape
        if key not in self._compiled:
            rows = jax.ShapeDtypeStruct(shape, np.float32, sharding=self._rows_place)
            with self._explaining(shape), self.tracing():
                self._compiled[key] = self._apply.lower(self.model, rows).compile()
            release_freed_memory()  # The compiler leaves up to 0.2 GB behind.
        return self._compiled[key]

    @property
    def model(self) -> Model:
        """The model in its present form, on the devices. Trace it under `tracing`."""
        _ = self.form
        return self._model

    @contextlib.contextmanager
    def tracing(self) -> Iterator[None]:
        """Makes the code that is traced in the block compute in the present form."""
        form, device = self.form, self.devices[0]
        # For products that have no packed weights. On a CPU, rounding them gains int8 nothing.
        rounds = form.precision in ("bfloat16", "int8" if device.platform != "cpu" else None)
        with (
            jax.default_device(device),
            ops.inference(form.by == "native"),
            rounding_to("bfloat16" if rounds else "float32"),
        ):
            yield

    @contextlib.contextmanager
    def _explaining(self, shape: tuple[int, ...]) -> Iterator[None]:
        try:
            yield
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            seconds = shape[-1] / self.config.sample_rate
            raise UserError(
                f"out of memory for {shape[0]} x {seconds:.0f} s in one pass. "
                "Use shorter chunks or a smaller batch."
            ) from error

    def describe(self) -> str:
        """The devices, and the attention back end if the model has a choice of them."""
        text, backend = (
            f"{len(self.devices)} x {self.devices[0].device_kind}",
            self.config.backend_in_use,
        )
        return f"{text}, attention back end {backend}" if backend else text

    def _width(self, options: Options) -> int:
        one_each = options.whole or self.devices[0].platform == "cpu"
        return len(self.devices) * (options.batch_size or (1 if one_each else _ACCELERATOR_BATCH))

    def _views(self, options: Options) -> list[Callable[[np.ndarray], np.ndarray]]:
        """Changes to the audio that leave the music as it is. Each undoes itself."""
        views: list[Callable[[np.ndarray], np.ndarray]] = [np.asarray]
        if options.tta:
            views.append(np.negative)
        if options.tta and self.config.channels == 2:
            views.append(functools.partial(np.flip, axis=-2))
        return views


def _stems(model: Model, rows: Array) -> Array:
    return model(rows[:, 0], references=rows[:, 1:] if rows.shape[1] > 1 else None).stems


@functools.cache
def _program(devices: tuple[Any, ...]) -> tuple[jax.stages.Wrapped, Any, Any]:
    """The jitted pass, and where its weights and its rows go."""
    if len(devices) == 1:
        return jax.jit(_stems), devices[0], jax.device_put(0, devices[0]).sharding
    # Each device runs the model on its own rows: the compiler cannot partition a Pallas kernel.
    mesh, whole, by_row = Mesh(np.array(devices), "rows"), PartitionSpec(), PartitionSpec("rows")
    spread = jax.shard_map(
        _stems, mesh=mesh, in_specs=(whole, by_row), out_specs=by_row, check_vma=False
    )
    return jax.jit(spread), NamedSharding(mesh, whole), NamedSharding(mesh, by_row)
