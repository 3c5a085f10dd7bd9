"""What is to be made of each file, and with which models."""

import functools
import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from jaxsep.audio.formats import format_named
from jaxsep.checkpoints.load import known_stems, load_model, model_identity, split_names
from jaxsep.errors import UserError
from jaxsep.separation.chain import Chain, Link
from jaxsep.separation.chunks import Chunking, Options
from jaxsep.separation.engine import Engine
from jaxsep.separation.files.names import DEFAULT_TEMPLATE, Template
from jaxsep.separation.outputs import choose_outputs
from jaxsep.separation.precision import check_precision, runs_stored_int8
from jaxsep.separation.runner import Runner
from jaxsep.settings import settings, to_dict
from jaxsep.stems import canonical

logger = logging.getLogger(__name__)


@settings
class FileOptions:
    name: str = DEFAULT_TEMPLATE
    """The template for the stems' names within the output folder."""
    bitrate: PositiveInt | None = None
    """In kbit/s, for a lossy format."""
    start: NonNegativeFloat = 0
    """The seconds of each input to pass over."""
    duration: PositiveFloat | None = None
    """The most seconds to separate. None for all."""
    audio_stream: NonNegativeInt | None = None
    """Counted from 0. None for the file's default."""
    strict: bool = False
    """Refuses a file that is cut short or damaged."""


class Then(NamedTuple):
    """A model that runs on a stem of those before it."""

    model: str
    config: str | None = None
    source: str | None = None
    """As in `Link`."""


class Request:
    """Checked when it is made, though no model is fetched or loaded until `engine` is called.

    Each of `models` is a MODEL with its YAML or None. `fetch` is called with each before it loads.
    `then` has the models that follow them in a chain.
    """

    def __init__(
        self,
        models: Sequence[tuple[str, str | None]],
        options: Options,
        stems: Sequence[str] | None,
        format_name: str,
        bit_depth: int | None,
        fetch: Callable[[str], None],
        files: FileOptions | None = None,
        precision: str = "float32",
        then: Sequence[Then] = (),
    ) -> None:
        self._fetch, self._precision, self._then = fetch, check_precision(precision), then
        self._models, self._options, self._stems = models, options, stems
        self.files = files = files or FileOptions()
        self.format = format_named(format_name)
        self.bit_depth = self.format.depth(bit_depth)
        self.format.check_bit_rate(files.bitrate)
        self.template = Template(files.name, self.format.name)
        wanted = None if stems is None else sorted(set(map(canonical, stems)))
        if not self.template.names_stems and len(wanted or ()) != 1:
            raise UserError("--name would give all stems one name. Add {stem}, or choose one stem.")
        names = [name for name, _ in models] + [link.model for link in then]
        self.label = "+".join(model_label(name) for name in names)
        """What `{model}` stands for in a name."""
        self.recipe: dict[str, Any] = {
            "models": [model_identity(*model) for model in models]
            + [[source, model_identity(model, config)] for model, config, source in then],
            "options": to_dict(options) | {"batch_size": None},
            "stems": wanted,
            "format": [self.format.name, self.bit_depth],
        }
        """All that the result depends on, besides the input."""
        # These are left out unless they are given, so that the records of 0.1.0 still match.
        if self._precision != "float32":
            self.recipe["precision"] = self._precision
        if files.bitrate:
            self.recipe["bitrate"] = files.bitrate
        if (excerpt := [files.audio_stream, files.start, files.duration]) != [None, 0, None]:
            self.recipe["excerpt"] = excerpt

    def engine(self) -> Engine | Chain:
        models = [*self._models, *(link[:2] for link in self._then)]
        self._check_stems()
        for name, _ in models:
            self._fetch(name)
        load = functools.partial(load_model, keep_int8=runs_stored_int8(self._precision))
        runners = [Runner(load(*model), precision=self._precision) for model in models]
        first, later = runners[: len(self._models)], runners[len(self._models) :]
        links = [Link([each], link.source) for each, link in zip(later, self._then, strict=True)]
        engine = (
            Chain([Link(first), *links], self._options, self._stems)
            if links
            else Engine(first, self._options, self._stems)
        )
        for (name, _), runner, cuts in zip(models, runners, engine.chunkings, strict=True):
            rate = runner.config.sample_rate
            logger.info("Running %s on %s; %s.", name, runner.describe(), _describe(cuts, rate))
        return engine

    def _check_stems(self) -> None:
        """Refuses a stem that published models lack, before they are downloaded."""
        known = list(filter(None, (known_stems(name) for name, _ in self._models)))
        if len(known) == len(self._models):
            stems, rests = zip(*known, strict=True)
            choose_outputs(stems, None if self._then else self._stems, rests)


class LoadedRequest(Request):
    """A request for a model that is in memory. `identity` is what its records know it by."""

    def __init__(self, runner: Runner, label: str, identity: str, **wishes: Any) -> None:
        super().__init__([], fetch=lambda _: None, precision=runner.precision, **wishes)
        self._engine = Engine([runner], self._options, self._stems)
        self.label, self.recipe["models"] = label, [identity]

    def engine(self) -> Engine:
        return self._engine


def model_label(model: str) -> str:
    """A model's name, without the folders and the suffix of its file."""
    path = Path(split_names(model)[0])
    is_file = path.suffix[1:].isalpha() and not path.is_dir()
    return (path.stem if is_file else path.name) or path.resolve().name


def _describe(chunking: Chunking, rate: int) -> str:
    if chunking.length is None:
        return "whole songs in one pass"
    return f"{chunking.length / rate:.3g} s chunks that overlap by {chunking.overlap / rate:.2f} s"
