"""The outcome of an evaluation, its statistics, and its JSON."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsep.evaluation.metrics import METRICS, Scores, track_value
from jaxsep.evaluation.protocols import Selection
from jaxsep.evaluation.systems import System
from jaxsep.stems import ByStem, index_of

VERSION = 1


class TrackScores(NamedTuple):
    seconds: float
    scores: Scores


class Statistics(NamedTuple):
    """Over the tracks that have a value. With none, only the counts are given."""

    tracks: int
    left_out: int
    median: float | None = None
    mad: float | None = None
    mean: float | None = None
    sd: float | None = None
    weighted_mean: float | None = None


@dataclasses.dataclass(frozen=True)
class Result:
    system: System
    tracks: dict[str, TrackScores]

    def value(self, track: str, stem: str, metric: str) -> float | None:
        return track_value(ByStem(self.tracks[track].scores[metric]).get(stem, []))

    def spelt_like(self, stems: Sequence[str]) -> "Result":
        """The same figures, under the names in `stems` for the stems that are among them."""
        names = {
            own: own if (index := index_of(own, stems)) is None else stems[index]
            for own in self.system.stems
        }

        def renamed(scores: Scores) -> Scores:
            return {m: {names[s]: x for s, x in row.items()} for m, row in scores.items()}

        tracks = {
            name: row._replace(scores=renamed(row.scores)) for name, row in self.tracks.items()
        }
        return Result(
            dataclasses.replace(self.system, stems=tuple(dict.fromkeys(names.values()))), tracks
        )

    def values(self, stem: str, metric: str) -> dict[str, float]:
        """By track, for those that have one."""
        values = {track: self.value(track, stem, metric) for track in self.tracks}
        return {track: value for track, value in values.items() if value is not None}

    def statistics(self, stem: str, metric: str) -> Statistics:
        by_track = self.values(stem, metric)
        counts = len(by_track), len(self.tracks) - len(by_track)
        if not by_track:
            return Statistics(*counts)
        values = np.array(list(by_track.values()))
        return Statistics(
            *counts,
            median=float(np.median(values)),
            mad=float(np.median(np.abs(values - np.median(values)))),
            mean=float(values.mean()),
            sd=float(values.std()),
            weighted_mean=float(
                np.average(values, weights=[self.tracks[t].seconds for t in by_track])
            ),
        )

    def summary(self, stem: str, metric: str) -> float | None:
        statistics = self.statistics(stem, metric)
        return statistics.weighted_mean if METRICS[metric].global_name else statistics.median


@dataclasses.dataclass(frozen=True)
class Evaluation:
    selection: Selection
    metrics: Sequence[str]
    results: Sequence[Result]
    """The first is the one that the others are compared with."""

    @property
    def stems(self) -> list[str]:
        return list(dict.fromkeys(stem for result in self.results for stem in result.system.stems))

    def side_by_side(self) -> "Evaluation":
        """With one name for each stem, the first that a system has for it, as tables need."""
        results: list[Result] = []
        for result in self.results:
            results.append(result.spelt_like([s for done in results for s in done.system.stems]))
        return dataclasses.replace(self, results=results)

    @property
    def compared(self) -> list[Result]:
        return [result for result in self.results[1:] if not result.system.baseline]

    def retention(self, result: Result, stem: str, metric: str) -> float | None:
        """A summary in percent of the first system's, where that is positive and more is better."""
        first, own = self.results[0].summary(stem, metric), result.summary(stem, metric)
        if first is None or own is None or first <= 0 or not METRICS[metric].higher_is_better:
            return None
        return 100 * own / first

    def to_json(self) -> dict[str, Any]:
        """The first system's figures are at the top level, and the rest under `others`."""
        first, *others = map(self._result_json, self.results)
        selection = self.selection
        protocol = {
            "name": selection.protocol.name,
            "description": selection.describe(),
            "data": selection.root,
            "split": selection.split,
            "tracks": len(selection.tracks),
            "subset_of": selection.subset_of,
            "summary": {
                m: "weighted_mean" if METRICS[m].global_name else "median" for m in self.metrics
            },
        }
        return {"version": VERSION, "protocol": protocol, **first, "others": others}

    def _result_json(self, result: Result) -> dict[str, Any]:
        system = result.system

        def grid(cell: Callable[[str, str], Any]) -> dict[str, dict[str, Any]]:
            cells = {stem: {m: cell(stem, m) for m in self.metrics} for stem in system.stems}
            return {s: {m: v for m, v in row.items() if v is not None} for s, row in cells.items()}

        fields = {
            "name": system.label,
            "oracle_reference": system.oracle,
            "summary": grid(result.summary),
            "statistics": grid(lambda stem, metric: result.statistics(stem, metric)._asdict()),
            "tracks": {
                track: {
                    s: {m: result.value(track, s, m) for m in self.metrics} for s in system.stems
                }
                for track in result.tracks
            },
        }
        if any(result is other for other in self.compared):
            fields["retention"] = grid(lambda stem, metric: self.retention(result, stem, metric))
        if system.reduction:
            fields["flop_reduction"] = system.reduction._asdict()
        if system.cost:
            fields["cost"] = system.cost._asdict()
        return fields
