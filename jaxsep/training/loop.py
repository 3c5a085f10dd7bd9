"""The loop: feeding steps to the devices, and logging, validating and saving on the way."""

import contextlib
import dataclasses
import logging
import math
import signal
import statistics
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsep.arrays import Arrays
from jaxsep.errors import UserError
from jaxsep.models.base import ModelConfig
from jaxsep.runtime import hosts
from jaxsep.training.config import Config
from jaxsep.training.optimizer import learning_rate, stage_at
from jaxsep.training.run.output import Output
from jaxsep.training.state import Progress, State, with_new_optimizer
from jaxsep.training.step import Controls, Report, make_step
from jaxsep.training.validation import Validator

logger = logging.getLogger(__name__)


class Teacher(NamedTuple):
    config: ModelConfig
    arrays: Arrays


class Outcome(NamedTuple):
    step: int
    signal: int | None
    """The signal that ended the run before its last step, if one did."""


class InputWatch:
    """Warns, once, if the devices keep standing idle for want of a batch.

    The host fetches a batch while they run the step before, so a wait counts only if they finish
    first. The warning comes when such waits fill `SHARE` of a window of steps. The first steps,
    which compile and start the workers, are in no window.
    """

    WARM_UP, WINDOW, SHARE = 10, 50, 0.25

    def __init__(self) -> None:
        self._steps, self._starved, self._warned = 0, 0.0, False
        self._since = time.monotonic()

    def count(self, waited: float, devices_idle: bool) -> None:
        """Call this as each batch comes."""
        self._steps += 1
        self._starved += waited * devices_idle
        measured = self._steps - self.WARM_UP
        if measured > 0 and measured % self.WINDOW:
            return
        now = time.monotonic()
        if measured > 0 and self._starved > self.SHARE * (now - self._since) and not self._warned:
            self._warned = True
            logger.warning(
                "the run is input-bound: a step takes %.2f s, and waits %.2f s for its batch. "
                "Raise data.workers and give the job a core for each, or train from the shards "
                "that `jaxsep prepare` writes.",
                (now - self._since) / self.WINDOW,
                self._starved / self.WINDOW,
            )
        self._starved, self._since = 0.0, now


@dataclasses.dataclass
class Loop:
    """The host reads a step's report only after it has queued the next, so no device waits for it.

    Every decision rests on reports, which are the same on all hosts, so the hosts stay in step.
    """

    config: Config
    state: State
    progress: Progress
    teacher: Teacher | None
    validator: Validator | None
    output: Output
    on_step: Callable[[int, float], None] | None = None
    against_teacher: Validator | None = None
    """For plain songs. Its score picks the best checkpoint only if there is no `validator`."""

    def __post_init__(self) -> None:
        self._step_function: Any = None
        self._signal: int | None = None
        self._write_error: UserError | None = None
        self._stopping = self._diverged = False
        self._clock, self._clock_step, self._waited = time.monotonic(), self.progress.step, 0.0

    def run(self, batches: Iterator[Arrays]) -> Outcome:
        train, progress = self.config.train, self.progress
        unread: list[tuple[Report, float]] = []
        watch = InputWatch()
        with self._catching_signals():
            if not progress.step and self._scores_start:
                self._log()
                self._write(self.output.save, self.state, progress)
            for done in range(progress.step, train.steps):
                asked = time.monotonic()
                try:
                    batch = next(batches)
                except UserError:  # An unreadable file need not cost the steps so far.
                    self._wind_up(unread)
                    raise
                waited = time.monotonic() - asked
                watch.count(waited, all(report.finite.is_ready() for report, _ in unread))
                self.output.profile(done)
                unread.append((self._queue(done, batch), waited))
                while len(unread) > (0 if self._needs_state(done + 1) else 1):
                    self._read(*unread.pop(0))
                self._write(self.output.check)
                if self._stopping or (self._wants_stop and jax.process_count() == 1):
                    break
            with hosts.together():
                self._wind_up(unread)
        if self._diverged:
            raise UserError(
                f"{train.max_skipped} steps in a row were not finite, so the run stopped "
                f"at step {progress.step} with its last good weights saved.\nCheck the data, or "
                "start a new run from it with --init and a lower train.learning_rate."
            )
        if progress.step == train.steps:
            return Outcome(progress.step, None)
        logger.info("Stopped and saved at step %d. The same command resumes.", progress.step)
        return Outcome(progress.step, self._signal or signal.SIGTERM)

    @property
    def _scores_start(self) -> bool:
        """Weights from another model compete with later ones, if the run will score those."""
        train = self.config.train
        return bool(train.source) and not train.fresh_weights and self._validates(train.steps)

    def _wind_up(self, unread: list[tuple[Report, float]]) -> None:
        for report, waited in unread:
            self._read(report, waited)
        self._write(self.output.save, self.state, self.progress)
        try:
            self.output.close()
        except UserError as error:
            self._write_error = self._write_error or error
        if self._write_error:
            raise self._write_error

    def _write(self, action: Callable[..., None], *args: Any) -> None:
        """A failure stops the run as a signal does, so that no other host is left waiting."""
        if not self._write_error:
            try:
                action(*args)
            except UserError as error:
                self._write_error = error

    @property
    def _wants_stop(self) -> bool:
        return self._signal is not None or self._write_error is not None

    def _queue(self, done: int, batch: Arrays) -> Report:
        self._enter_stage(stage_at(self.config, done))
        devices = jax.local_device_count()
        controls = Controls(
            np.full(devices, done, np.int32),
            np.full(devices, self._rate(done), np.float32),
            np.full(devices, self._wants_stop),
        )
        batch = {name: x.reshape(devices, -1, *x.shape[1:]) for name, x in batch.items()}
        teacher = self.teacher.arrays if self.teacher else {}
        self.state, report = self._step_function(self.state, teacher, batch, controls)
        return report

    def _enter_stage(self, stage: int) -> None:
        progress = self.progress
        if stage != progress.stage:
            logger.info("Stage %d: training %s.", stage + 1, self.config.model.stages[stage])
            self.state = with_new_optimizer(self.config, self.state, stage)
            progress.enter(stage)
            self._step_function = None
        if self._step_function is None:
            teacher = self.teacher.config if self.teacher else None
            self._step_function = make_step(self.config, teacher, stage)

    def _rate(self, done: int) -> float:
        return learning_rate(self.config.train, done, self.progress.plateaus)

    def _needs_state(self, step: int) -> bool:
        """Whether the next step must wait, since it would donate the state that this one left."""
        train = self.config.train
        return step % train.checkpoint_every == 0 or self._validates(step) or self._ends_stage(step)

    def _ends_stage(self, step: int) -> bool:
        config = self.config
        return step == config.train.steps or stage_at(config, step) != stage_at(config, step - 1)

    def _validates(self, step: int) -> bool:
        """The last step competes too, unless the run was too short for any other to."""
        train = self.config.train
        every = train.validate_every
        return every is not None and (step % every == 0 or every < step == train.steps)

    def _read(self, report: Report, waited: float) -> None:
        train, progress, report = self.config.train, self.progress, jax.device_get(report)
        values = {name: float(value) for name, value in report.values.items()}
        progress.count_step(values if report.finite else None)
        step, failing = progress.step, progress.skipped_in_a_row >= train.max_skipped
        self._waited += waited
        self._diverged |= failing
        self._stopping |= failing or bool(report.stop)
        if progress.skipped_in_a_row == 1:
            logger.warning("step %d was not finite, and was skipped.", step)
        if self.on_step:
            self.on_step(step, values["loss"])

        if (
            step % train.log_every == 0
            or self._validates(step)
            or self._ends_stage(step)
            or failing
        ):
            self._log()
        if step % train.checkpoint_every == 0 or progress.best_step == step:
            self._write(self.output.save, self.state, progress)

    def _log(self) -> None:
        row, step = self._row(), self.progress.step
        self._write(self.output.log, row | self._validate() if self._validates(step) else row)
        self._clock, self._clock_step, self._waited = time.monotonic(), step, 0.0

    def _row(self) -> dict[str, float | None]:
        step = self.progress.step
        steps = step - self._clock_step or math.inf
        return {
            "step": step,
            "loss": None,
            **self.progress.take_means(),
            "learning_rate": self._rate(max(step - 1, 0)),
            "skipped": self.progress.skipped,
            "step_seconds": (time.monotonic() - self._clock) / steps,
            "input_wait_seconds": self._waited / steps,
        }

    def _validate(self) -> dict[str, float | None]:
        named = {"valid_sdr": self.validator, "valid_teacher_sdr": self.against_teacher}
        row: dict[str, float | None] = {}
        for name, validator in named.items():
            if validator:
                row |= self._scores(name, validator, decides=not row)
        return row

    def _scores(self, name: str, validator: Validator, decides: bool) -> dict[str, float | None]:
        scores = validator(self.state.weights | self.state.average)
        if not scores or not all(map(math.isfinite, scores.values())):
            why = "the model's output is not finite" if scores else "its stems are all silent"
            logger.warning("validation gave no score: %s.", why)
            return {name: None}
        score, progress = statistics.fmean(scores.values()), self.progress
        if decides:
            last_stage = progress.stage >= len(self.config.model.stages) - 1
            progress.count_score(score, self.config.train.schedule.patience, may_be_best=last_stage)
            self._write(self.output.log_audio, progress.step, validator.clips)
        return {name: score, **{f"{name}/{stem}": x for stem, x in scores.items()}}

    @contextlib.contextmanager
    def _catching_signals(self) -> Iterator[None]:
        """SIGTERM and Ctrl-C ask for a stop. A second Ctrl-C does not wait for it."""

        def note(number: int, frame: object) -> None:
            if self._signal == number == signal.SIGINT:
                raise KeyboardInterrupt
            self._signal = number

        is_main = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGTERM, signal.SIGINT) if is_main else ()
        before = {number: signal.signal(number, note) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler or signal.SIG_DFL)
