"""Results as tables of text, which the terminal and the report both show."""

from typing import NamedTuple

from jaxsep.evaluation.analysis.attention import Locality, uniform_locality
from jaxsep.evaluation.metrics import METRICS
from jaxsep.evaluation.report.museval_json import MUSEVAL_NAMES
from jaxsep.evaluation.results import Evaluation, Result

NO_VALUE = "-"
_WINDOWS = 2, 10, 20, 50, 100, 200
_LEAST_DB = 1.0
"""A percentage of a score below this says nothing: silence has an SDR of 0 dB."""


class Table(NamedTuple):
    title: str
    labels: list[str]
    """The headings of the leading columns, which hold names."""
    figures: list[str]
    """The headings of the rest, which hold numbers."""
    rows: list[list[str]]


def heading(metric: str) -> str:
    """What a metric's summary is called."""
    return METRICS[metric].global_name or metric


def number(value: float | None, pattern: str = "{:z.2f}") -> str:
    return NO_VALUE if value is None else pattern.format(value)


def overview(evaluation: Evaluation) -> list[Table]:
    """The summary, then retention, cost and FLOPs if there is anything to compare."""
    tables = [table(evaluation) for table in (_summary, _retention, _costs, _reductions)]
    return [table for table in tables if table.rows]


def notes(evaluation: Evaluation) -> list[str]:
    """How the summary was formed, and what it leaves out."""
    weighted = [heading(metric) for metric in evaluation.metrics if METRICS[metric].global_name]
    lines = []
    if weighted:
        lines.append(f"{', '.join(weighted)}: length-weighted means of BSS Eval v3.")
    if len(weighted) < len(evaluation.metrics):
        lines.append("The rest: medians over tracks." if weighted else "Medians over tracks.")
    if any(result.system.oracle for result in evaluation.results):
        lines.append("Oracle reference: the model was shown the clean stems, which no user has.")
    if (
        len({round(r.system.cost.overlap_seconds, 2) for r in evaluation.results if r.system.cost})
        > 1
    ):
        lines.append("The models' overlaps differ. To compare like with like, give --overlap.")
    left_out = [line for stem in evaluation.stems for line in _left_out(evaluation, stem)]
    if left_out:
        lines.append(f"Tracks left out as undefined, such as for silence: {'; '.join(left_out)}.")
    if any(map(_has_blank_seconds, evaluation.results)):
        lines.append("As in museval, a second in which one stem is all zeros counts for no stem.")
    return lines


def statistics(evaluation: Evaluation) -> Table:
    rows = []
    for stem, result in _stems_and_results(evaluation):
        for metric in evaluation.metrics:
            s = result.statistics(stem, metric)
            figures = map(number, (s.median, s.mad, s.mean, s.sd))
            rows.append(
                [stem, result.system.label, metric, *figures, str(s.tracks), str(s.left_out)]
            )
    headings = ["median", "MAD", "mean", "SD", "tracks", "left out"]
    return Table("Statistics over tracks", ["stem", "system", "metric"], headings, rows)


def per_track(evaluation: Evaluation, stem: str) -> Table:
    rows = [
        [track.name, result.system.label]
        + [number(result.value(track.name, stem, metric)) for metric in evaluation.metrics]
        for track in evaluation.selection.tracks
        for result in evaluation.results
        if stem in result.system.stems
    ]
    return Table(stem, ["track", "system"], list(evaluation.metrics), rows)


def locality(localities: dict[str, Locality]) -> Table:
    uniform = uniform_locality(next(iter(localities.values())))
    windows = [window for window in _WINDOWS if window // 2 < len(uniform.within)]
    rows = [
        [
            title,
            *(f"{share:.0%}" for share in (*map(layer.kept_by, windows), layer.on_sinks)),
            str(layer.window_for(0.9)),
        ]
        for title, layer in (localities | {"uniform": uniform}).items()
    ]
    headings = [*(f"W={window}" for window in windows), "sinks", "W for 90%"]
    return Table(
        "Share of attention within W/2 frames, and on the sinks", ["layer"], headings, rows
    )


def _stems_and_results(evaluation: Evaluation) -> list[tuple[str, Result]]:
    pairs = ((stem, result) for stem in evaluation.stems for result in evaluation.results)
    return [(stem, result) for stem, result in pairs if stem in result.system.stems]


def _summary(evaluation: Evaluation) -> Table:
    rows = [
        [stem, result.system.label, *(number(result.summary(stem, m)) for m in evaluation.metrics)]
        for stem, result in _stems_and_results(evaluation)
    ]
    headings = [heading(metric) for metric in evaluation.metrics]
    return Table(evaluation.selection.describe(), ["stem", "system"], headings, rows)


def _retention(evaluation: Evaluation) -> Table:
    metrics = [metric for metric in evaluation.metrics if METRICS[metric].higher_is_better]

    def percent(result: Result, stem: str, metric: str) -> str:
        whole = evaluation.results[0].summary(stem, metric) or 0
        if METRICS[metric].unit == "dB" and whole < _LEAST_DB:
            return NO_VALUE
        return number(evaluation.retention(result, stem, metric), "{:z.0f}%")

    rows = [
        [stem, result.system.label] + [percent(result, stem, metric) for metric in metrics]
        for stem in evaluation.results[0].system.stems
        for result in evaluation.compared
        if metrics and stem in result.system.stems
    ]
    rows = [row for row in rows if set(row[2:]) != {NO_VALUE}]
    title = f"Retention: percent of {evaluation.results[0].system.label}"
    return Table(title, ["stem", "system"], [heading(metric) for metric in metrics], rows)


def _costs(evaluation: Evaluation) -> Table:
    stem, metric = evaluation.stems[0], evaluation.metrics[0]
    rows = [
        [
            result.system.label,
            number(result.summary(stem, metric)),
            f"{cost.overlap_seconds:.2f} s",
            f"{cost.passes:.2f}",
            number(cost.gflop_per_second, "{:,.2f}"),
        ]
        for result in evaluation.results
        if (cost := result.system.cost)
    ]
    headings = [f"{stem} {heading(metric)}", "overlap", "passes", "GFLOP a second"]
    return Table("Cost on a long song", ["system"], headings, rows if len(rows) > 1 else [])


def _reductions(evaluation: Evaluation) -> Table:
    stem, metric = evaluation.stems[0], evaluation.metrics[0]
    rows = [
        [
            result.system.label,
            number(result.summary(stem, metric)),
            f"{reduction.attention:.1f}x",
            f"{reduction.whole_model:.2f}x",
        ]
        for result in evaluation.results
        if (reduction := result.system.reduction)
    ]
    if all(result.system.reduction in (None, (1, 1)) for result in evaluation.results):
        rows = []
    headings = [f"{stem} {heading(metric)}", "time attention only", "whole model"]
    return Table("FLOP reduction from full attention, for one chunk", ["system"], headings, rows)


def _has_blank_seconds(result: Result) -> bool:
    return any(
        None in frames
        for _, scores in result.tracks.values()
        for metric in scores.keys() & MUSEVAL_NAMES.keys()
        for frames in scores[metric].values()
    )


def _left_out(evaluation: Evaluation, stem: str) -> list[str]:
    """Counts by metric. Systems are named only if they differ in them."""
    by_system = {}
    for result in (result for result in evaluation.results if stem in result.system.stems):
        by_count: dict[int, list[str]] = {}
        for metric in evaluation.metrics:
            if count := result.statistics(stem, metric).left_out:
                by_count.setdefault(count, []).append(metric)
        lines = (f"{count} for {stem} ({', '.join(names)})" for count, names in by_count.items())
        by_system[result.system.label] = tuple(lines)
    if len(distinct := set(by_system.values())) == 1:
        return list(distinct.pop())
    return [f"{line} of {label}" for label, lines in by_system.items() for line in lines]
