"""What is customary on each data set, and which tracks an evaluation covers."""

import dataclasses
import logging
from collections.abc import Sequence

from jaxsep.checkpoints.catalogue import EARLIER, EARLIER_MIR1K_SPLIT, MIR1K_SPLIT
from jaxsep.checkpoints.load import Run, bundled_name, resolve
from jaxsep.data.config import DataConfig
from jaxsep.data.dataset import Dataset, Track, open_dataset, real_root
from jaxsep.errors import UserError
from jaxsep.settings import override

log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Protocol:
    name: str
    metrics: tuple[str, ...]
    """The default ones. All are quick."""


_MUSDB = Protocol("MUSDB18", ("sdr", "csdr"))
_MIR1K = Protocol("MIR-1K", ("sdr", "csdr", "si_sdr", "nsdr", "sir_v3", "sar_v3"))
# Clips in the whole corpus's test set, under each way to divide it.
_MIR1K_TEST_CLIPS = {"singers": 825, "random": 200, "tammy": 8, "trio": 97}


@dataclasses.dataclass(frozen=True)
class Selection:
    """The tracks to evaluate on."""

    root: str
    split: str
    tracks: Sequence[Track]
    protocol: Protocol
    subset_of: int | None
    """The size of the whole split, if these tracks are only part of it."""

    def describe(self) -> str:
        count = len(self.tracks)
        text = f"{self.protocol.name} protocol, {count} {self.split} track{'s' * (count != 1)}"
        return f"{text} (a subset of {self.subset_of})" if self.subset_of else text


def select_tracks(
    models: Sequence[str] = (),
    *,
    root: str | Sequence[str] | None = None,
    split: str | None = None,
    limit: int | None = None,
    mir1k_split: str | None = None,
    fold: Sequence[str] | None = None,
    literal_other: bool | None = None,
) -> Selection:
    """A split's tracks, or `limit` of them at even steps, so that every singer or album is met.

    The first run among `models` lends its data settings, so that the default split is unseen.
    Failing a run, so does a bundled model.
    """
    runs = [config for model in models if (config := _trained_on(model))]
    for name in filter(None, map(bundled_name, models)):
        is_earlier = name in EARLIER.values()
        runs.append(DataConfig(mir1k_split=EARLIER_MIR1K_SPLIT if is_earlier else MIR1K_SPLIT))
    given = {
        "mir1k_split": mir1k_split and mir1k_split.lower(),
        "fold": fold,
        "literal_other": literal_other,
    }
    config = _data_config(runs, [root] if isinstance(root, str) else root)
    config = override(config, {name: value for name, value in given.items() if value is not None})
    dataset = open_dataset(config)
    if dataset.kind == "mir1k" and any(run.mir1k_split != config.mir1k_split for run in runs):
        log.warning("A model divided MIR-1K another way, so it may have trained on these clips.")
    if dataset.skipped:
        log.warning("%s", dataset.summary())
    else:
        for note in dataset.notes:
            log.info("%s", note)
    split = _chosen_split(dataset, runs, split)
    tracks = dataset.tracks(split)
    if not tracks:
        raise UserError(f"{dataset.name} has no {split} tracks. Choose others with --split.")
    whole = len(tracks)
    if limit is not None and limit < whole:
        tracks = [tracks[i * whole // limit] for i in range(limit)]
    protocol = _MIR1K if dataset.kind == "mir1k" else _MUSDB
    if protocol is _MIR1K and split == "test" and tracks[0].song:  # Clips, and not whole songs.
        whole = max(whole, _MIR1K_TEST_CLIPS[config.mir1k_split])
    subset_of = whole if whole > len(tracks) else None
    where = config.valid_root if split == "valid" and config.valid_root else dataset.name
    return Selection(where, split, tracks, protocol, subset_of)


def _chosen_split(dataset: Dataset, runs: Sequence[DataConfig], split: str | None) -> str:
    """By default the test tracks, or the validation ones where those are all that is unseen."""
    config = dataset.config
    trainers = [run for run in runs if _real_roots(run.roots) & _real_roots(config.roots)]
    if trainers and not dataset.divided:
        # A run that was given --valid held out none of these songs.
        held_out = dataset.tracks("valid") and trainers[0].valid_root == config.valid_root
        split = split or ("valid" if held_out else "test")
        if split == "test":
            log.warning("%s has no test folder: these are the tracks trained on.", dataset.name)
    return split or ("valid" if dataset.tracks("valid") and not dataset.tracks("test") else "test")


def _trained_on(model: str) -> DataConfig | None:
    if not isinstance(source := resolve(model)[0], Run):
        return None
    from jaxsep.checkpoints import runs  # Orbax is slow to import.

    return DataConfig(**runs.read_run_config(source.location)["data"] | {"extra_roots": ()})


def _data_config(runs: list[DataConfig], roots: Sequence[str] | None) -> DataConfig:
    config = runs[0] if runs else DataConfig()
    if not roots or _real_roots(roots) == _real_roots(config.roots):
        return config
    changes = {"root": roots[0], "more_roots": roots[1:], "valid_root": None}
    is_new = not _real_roots(roots) <= _real_roots(config.roots)
    return override(
        config, changes | ({"layout": "auto", "literal_other": False} if is_new else {})
    )


def _real_roots(roots: Sequence[str]) -> set[str]:
    return set(map(real_root, roots))
