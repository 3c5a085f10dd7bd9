"""Which platform the code is being traced for, and what a device can do."""

from typing import Any, Literal

import jax

Platform = Literal["cpu", "gpu", "tpu"]

AMPERE = 8.0
TPU_LANES = 128
TPU_SUBLANES = 8
_AMD_WITH_BFLOAT16 = ("gfx908", "gfx90a", "gfx94", "gfx95", "gfx11", "gfx12")


def current_platform() -> Platform:
    """The abstract mesh's device if there is one, else the default device or back end.

    Good for tuning and logs only: the traced code may yet be compiled for another platform.
    """
    if device := jax.sharding.get_abstract_mesh().abstract_device:
        kind = device.device_kind.lower()
        return "cpu" if kind == "cpu" else "tpu" if kind.startswith("tpu") else "gpu"
    default = jax.default_device.value or jax.default_backend()
    name = default if isinstance(default, str) else default.platform
    return "cpu" if name == "cpu" else "tpu" if name == "tpu" else "gpu"


def is_ampere_or_later(device: Any) -> bool:
    """False for a GPU that is not NVIDIA's. A device that states no capability gets the benefit."""
    capability = str(getattr(device, "compute_capability", AMPERE))
    return capability.replace(".", "").isdigit() and float(capability) >= AMPERE


def has_bfloat16(device: Any) -> bool:
    """Whether this is an accelerator whose matrix units take bfloat16."""
    if device.platform in ("cpu", "tpu"):
        return device.platform == "tpu"
    capability = str(getattr(device, "compute_capability", ""))
    return capability.startswith(_AMD_WITH_BFLOAT16) or is_ampere_or_later(device)
