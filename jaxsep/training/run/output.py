"""Everything that a run writes to its folder. One host does; on the others this does nothing."""

import contextlib
import logging
from collections.abc import Callable, Iterator, Mapping

import jax
import numpy as np
from etils import epath

from jaxsep import buckets
from jaxsep.checkpoints import runs
from jaxsep.errors import UserError
from jaxsep.settings import to_dict
from jaxsep.training.config import Config
from jaxsep.training.run import resume
from jaxsep.training.run.metrics_log import MetricsLog, Row
from jaxsep.training.state import Progress, State, save_state

logger = logging.getLogger(__name__)

# Counted from the launch. The first steps compile and fill the input queue.
_PROFILE_FROM, _PROFILE_STEPS = 3, 5
_SCORES = {"valid_sdr": "validation SDR", "valid_teacher_sdr": "SDR against the teacher"}


class Output:
    """What a host that does not write has."""

    def log(self, row: Row) -> None: ...

    def log_audio(self, step: int, clips: Mapping[str, np.ndarray]) -> None: ...

    def save(self, state: State, progress: Progress) -> None: ...

    def check(self) -> None: ...

    def profile(self, done: int) -> None: ...

    def close(self) -> None: ...


class FolderOutput(Output):
    def __init__(
        self, folder: epath.Path, config: Config, step: int, check_lock: Callable[[], None]
    ) -> None:
        self._folder, self._saved, self._check_lock = folder, step or -1, check_lock
        self._steps, self._rate = config.train.steps, config.model.sample_rate
        changed = resume.recorded_changes(folder, config) if step else {}
        for name, (before, after) in changed.items():
            logger.info("%s changes from %s to %s after step %d.", name, before, after, step)
        first = step + min(_PROFILE_FROM, config.train.steps - step - 1)
        self._profiled = range(first, first + _PROFILE_STEPS) if config.train.profile else range(0)
        self._profiler, self._files = contextlib.ExitStack(), contextlib.ExitStack()
        with self._writing():
            runs.write_run_config(folder, to_dict(config))
            self._metrics = MetricsLog(folder, step, changed)
            self._files.callback(self._metrics.close)
            self._checkpoints = runs.CheckpointWriter(folder, keep=config.train.keep_checkpoints)
            self._files.callback(self._checkpoints.close)

    def log(self, row: Row) -> None:
        with self._writing():
            self._metrics.write(row)
        loss = row["loss"]
        training = (
            f"loss {'-' if loss is None else f'{loss:.4f}'}  {row['step_seconds']:.2f} s a step, "
            f"{row['input_wait_seconds']:.2f} s of it for input"
        )
        scores = [
            f"{n} {row[key]:.2f} dB" for key, n in _SCORES.items() if row.get(key) is not None
        ]
        parts = [training if row["step"] else "starting weights", *scores]
        logger.info("step %s/%d  %s", row["step"], self._steps, "  ".join(parts))

    def log_audio(self, step: int, clips: Mapping[str, np.ndarray]) -> None:
        with self._writing():
            self._metrics.write_audio(step, clips, self._rate)

    def save(self, state: State, progress: Progress) -> None:
        """Step 0 is kept only as a best model, and so needs no optimiser."""
        if progress.step > self._saved and (progress.step or progress.best_step == 0):
            with self._writing():
                self._metrics.sync()
                state = state if progress.step else state._replace(optimizer=None)
                save_state(self._checkpoints, state, progress)
            self._saved = progress.step

    def check(self) -> None:
        """Raises if a save has failed in the background."""
        self._checkpoints.check()

    def profile(self, done: int) -> None:
        """Call it before each step."""
        if done not in self._profiled:
            self._profiler.close()
        elif done == self._profiled.start:
            self._profiler.enter_context(jax.profiler.trace(self._metrics.events_folder))

    def close(self) -> None:
        """Waits until everything is written. A second call does nothing."""
        with self._writing(), self._files:
            self._profiler.close()

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        self._check_lock()
        try:
            with buckets.explained(self._folder):
                yield
        except OSError as error:
            raise UserError(
                f"Cannot write in {self._folder}: {error.strerror or error}. "
                "Check its free space and permissions, then run the same command again."
            ) from error
