"""The architectures by name."""

import functools
import pkgutil
from collections.abc import Mapping
from typing import Any, get_type_hints

from flax import nnx

from jaxsep.errors import UserError, suggestion
from jaxsep.models.base import Model, ModelConfig

# A module is imported when its model is asked for. A class's `config` annotation names its config.
ARCHITECTURES = {
    "roformer": "jaxsep.models.roformer.model:RoFormer",
    "sa_shn": "jaxsep.models.sa_shn:SaShn",
    "stripe_transformer": "jaxsep.models.stripe_transformer.model:StripeTransformer",
    "adtdcn": "jaxsep.models.adtdcn.model:Adtdcn",
    "mdm_fusion": "jaxsep.models.mdm_fusion.model:MdmFusion",
}


def model_class(architecture: str) -> type[Model]:
    if architecture not in ARCHITECTURES:
        hint = suggestion(architecture, ARCHITECTURES)
        raise UserError(f"unknown architecture {architecture!r}. {hint}")
    return pkgutil.resolve_name(ARCHITECTURES[architecture])


def model_config(fields: Mapping[str, Any] | ModelConfig) -> ModelConfig:
    """The config that `fields` spell out, of the class that their `architecture` names."""
    if isinstance(fields, ModelConfig):
        return fields
    if not isinstance(fields, Mapping):
        raise UserError(f"a model config must be a group of fields, not {fields!r}.")
    architecture = model_class(str(fields.get("architecture")))
    return get_type_hints(architecture)["config"](**fields)


def create_model(config: ModelConfig, seed: int = 0) -> Model:
    """A model with fresh weights."""
    return model_class(config.architecture)(config, rngs=nnx.Rngs(seed))


def abstract_model(config: ModelConfig) -> Model:
    """A model that has shapes in place of weights, and so takes no time or memory."""
    return nnx.merge(*_abstract_parts(config), copy=True)


@functools.lru_cache(maxsize=16)
def _abstract_parts(config: ModelConfig) -> tuple[Any, Any]:
    """Tracing the initialisers takes up to seconds, and a run asks for the shapes many times."""
    return nnx.split(nnx.eval_shape(lambda: create_model(config)))
