"""Keeps the module paths and names of version 0.1.0 importing, from where they now are."""

import importlib
import importlib.abc
import importlib.machinery
import importlib.util
import sys
import types
import warnings
from typing import Any

_TORCH = (
    "convert guess layout msst_config msst_options roformer_names safe_yaml state_dict unpickle"
)
_TRANSFORMER = "models.roformer.transformer"
_MEASURES = "bss_v3 bss_v4 perceptual ratios separated spectra"

# For each old module, where to look for its names, in order. One that lists itself is still there,
# and has lost some names to the others. "old:Name" gives a name that was itself changed.
MOVES: dict[str, str] = {
    "allocator": "runtime.allocator",
    "pieces": "runtime.micro_batches",
    "pieces:in_pieces": "runtime.micro_batches:in_micro_batches",
    "target": "runtime.platform",
    "target:target_platform": "runtime.platform:current_platform",
    "attention.arrays": "attention.arrays",
    "attention.arrays:exact_precision": "runtime.precision:product_precision",
    "attention.backends": "attention.backends",
    "attention.backends:TRITON_MIN_CAPABILITY": "runtime.platform:AMPERE",
    "attention.dense": "attention.reference",
    "attention.full": "attention.op",
    "attention.full_tpu": "attention.pallas.tpu_splash",
    "attention.full_xla": "attention.xla",
    "attention.gpu": "attention.pallas.triton",
    "attention.mask": "attention.reference",
    "attention.xla_common": "attention.xla",
    **{
        f"attention.{name}": f"attention.pallas.{name}"
        for name in ("gpu_tiling", "mosaic_gpu", "passes", "tiles", "tpu", "tpu_tiling")
    },
    "audio.ffmpeg_source": "audio.decoders.ffmpeg",
    "audio.ogg": "audio.decoders.ogg",
    "audio.sndfile_source": "audio.decoders.sndfile",
    "audio.source": "audio.decoders.source",
    "checkpoints.bundled": "checkpoints.catalogue",
    "checkpoints.published": "checkpoints.catalogue",
    "checkpoints.torch_import": "checkpoints.torch.importer",
    "checkpoints.torch_reader": "checkpoints.torch.reader",
    "checkpoints.torch_writer": "checkpoints.torch.writer",
    **{f"checkpoints.{name}": f"checkpoints.torch.{name}" for name in _TORCH.split()},
    "data.names": "stems",
    "data.studio": "data.sampling.augment",
    **{f"data.{n}": f"data.layouts.{n}" for n in ("assembly", "csv_list", "folders", "mir1k")},
    **{f"data.{n}": f"data.sampling.{n}" for n in ("augment", "batches", "crops", "examples")},
    "evaluation.attention": "evaluation.analysis.attention",
    "evaluation.attention:Maps": "evaluation.analysis.attention:MeanMaps",
    "evaluation.attention:target_stem": "evaluation.analysis.attention:lead_stem",
    "evaluation.attention:Windowable": "models.roformer.config:RoFormerConfig",
    "evaluation.attention_figures": "evaluation.analysis.figures",
    "evaluation.drawing": "evaluation.report.figures",
    "evaluation.flops": "models.roformer.flops",
    "evaluation.hosts": "runtime.hosts",
    "evaluation.museval_json": "evaluation.report.museval_json",
    "evaluation.report": "evaluation.report evaluation.report.page",
    "evaluation.report_figures": "evaluation.report.figures",
    "evaluation.separated:Stems": "arrays:AudioByStem",
    "evaluation.store": "evaluation.evaluate",
    "evaluation.tables": "evaluation.report.tables",
    **{f"evaluation.{name}": f"evaluation.measures.{name}" for name in _MEASURES.split()},
    "models.adtdcn.codec": "models.adtdcn.codec",
    "models.adtdcn.codec:Audio": "models.adtdcn.codec:Signals",
    "models.adtdcn.extractor": "models.adtdcn.codec",
    "models.batch_norm": "models.layers",
    _TRANSFORMER: _TRANSFORMER,
    f"{_TRANSFORMER}:ACCELERATOR_PIECE": f"{_TRANSFORMER}:ACCELERATOR_TOKENS",
    f"{_TRANSFORMER}:CPU_PIECE": f"{_TRANSFORMER}:CPU_TOKENS",
    "separation.backlog": "separation.chunks",
    "separation.options": "separation.chunks",
    "separation.record": "separation.files.folders",
    "separation.request": "separation.files.request",
    **{f"separation.{n}": f"separation.files.{n}" for n in ("batch", "folders", "inputs")},
    "training.cluster": "runtime.cluster runtime.hosts",
    "training.losses": "training.objective",
    **{f"training.{n}": f"training.run.{n}" for n in ("lock", "metrics_log", "output", "resume")},
}
# The manual of that version taught this path, so it is as good as the new one.
_TAUGHT = {"evaluation.flops"}


def install() -> None:
    if not any(isinstance(finder, _Finder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Finder())


def _homes(old: str) -> list[str]:
    return [f"jaxsep.{home}" for home in MOVES[old].split()]


def _renamed(old: str) -> list[str]:
    return [key.partition(":")[2] for key in MOVES if key.startswith(f"{old}:")]


def _find(old: str, name: str) -> tuple[types.ModuleType, str]:
    """The module that now holds a name, and what it calls it."""
    if renamed := MOVES.get(f"{old}:{name}"):
        home, new_name = renamed.split(":")
        return importlib.import_module(f"jaxsep.{home}"), new_name
    for home in () if name.startswith("__") else _homes(old):
        if name in vars(module := importlib.import_module(home)):
            return module, name
    raise AttributeError(f"module 'jaxsep.{old}' has no attribute {name!r}")


def _warn(old: str, new: str) -> None:
    warnings.warn(f"{old} has moved to {new}.", DeprecationWarning, stacklevel=3)


class _Gone(types.ModuleType):
    """Stands for a module that is no longer there, and whose names have changed or parted."""

    def __getattr__(self, name: str) -> Any:
        if name == "__all__":
            return [name for name in dir(self) if not name.startswith("_")]
        return getattr(*_find(self.__name__.removeprefix("jaxsep."), name))

    def __dir__(self) -> list[str]:
        old = self.__name__.removeprefix("jaxsep.")
        kept = [name for home in _homes(old) for name in vars(importlib.import_module(home))]
        return kept + _renamed(old)


class _GoneLoader(importlib.abc.Loader):
    def create_module(self, spec: importlib.machinery.ModuleSpec) -> _Gone:
        return _Gone(spec.name)

    def exec_module(self, module: types.ModuleType) -> None:
        if (old := module.__name__.removeprefix("jaxsep.")) not in _TAUGHT:
            _warn(module.__name__, " and ".join(_homes(old)))
        if len(_homes(old)) == 1 and not _renamed(old):
            sys.modules[module.__name__] = importlib.import_module(*_homes(old))


class _ForwardingLoader(importlib.machinery.SourceFileLoader):
    """Loads a module that is still there, and answers for the names that it has lost."""

    def exec_module(self, module: types.ModuleType) -> None:
        def forward(name: str) -> Any:
            old = module.__name__.removeprefix("jaxsep.")
            # A package is asked for its submodules before they are imported.
            if "__path__" in vars(module) and importlib.util.find_spec(f"jaxsep.{old}.{name}"):
                raise AttributeError(name)
            home, new_name = _find(old, name)
            _warn(f"{module.__name__}.{name}", f"{home.__name__}.{new_name}")
            return getattr(home, new_name)

        super().exec_module(module)
        vars(module)["__getattr__"] = forward


class _Finder(importlib.abc.MetaPathFinder):
    def find_spec(self, name: str, path: Any, target: Any = None) -> Any:
        if not name.startswith("jaxsep.") or (old := name.removeprefix("jaxsep.")) not in MOVES:
            return None
        if name not in _homes(old):
            return importlib.machinery.ModuleSpec(name, _GoneLoader())
        spec = importlib.machinery.PathFinder.find_spec(name, path)
        if spec and isinstance(spec.loader, importlib.machinery.SourceFileLoader):
            spec.loader = _ForwardingLoader(name, spec.loader.path)
        return spec
