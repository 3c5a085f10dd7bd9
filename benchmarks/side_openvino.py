"""OpenVINO's side of `cpu.py`: msst's network, converted, between msst's STFT and its inverse."""

import sys
from pathlib import Path

# OpenVINO reports its use over the network if it can import this.
sys.modules["openvino_telemetry"] = None

import numpy as np
import openvino
import torch
from harness import Work, serve
from side_msst import load


class Network(torch.nn.Module):
    """From the bands' features to one stem's masks."""

    def __init__(self, model: torch.nn.Module) -> None:
        super().__init__()
        self.split, self.blocks = model.band_split, model.layers
        self.head = model.mask_estimators[0]

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        x = self.split(features)[0]
        for time, frequency in self.blocks:
            x = frequency(time(x.transpose(0, 1)).transpose(0, 1))
        return self.head(x[None])


class Compiled(torch.nn.Module):
    def __init__(self, path: Path) -> None:
        super().__init__()
        self.compiled = openvino.Core().compile_model(path, "CPU")

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        return torch.from_numpy(self.compiled(features.numpy())[0])


def convert(checkpoint: str, frames: int) -> dict[str, str]:
    """Writes the network beside the checkpoint, for chunks of one length."""
    model = load(checkpoint).eval()
    features = torch.randn(1, frames, sum(model.band_split.dim_inputs))
    with torch.no_grad():
        traced = torch.jit.trace(Network(model), features, check_trace=False)
        network = openvino.convert_model(traced, input=list(features.shape))
    openvino.save_model(network, Path(checkpoint).with_suffix(".xml"), compress_to_fp16=False)
    precision = openvino.Core().get_property("CPU", "INFERENCE_PRECISION_HINT").get_type_name()
    return {"version": openvino.__version__, "precision": precision}


def chunk(checkpoint: str, mixture: str, output: str) -> Work:
    model = load(checkpoint).eval()
    model.layers = torch.nn.ModuleList()
    model.mask_estimators = torch.nn.ModuleList([torch.nn.Identity()])
    model.band_split = Compiled(Path(checkpoint).with_suffix(".xml"))
    forward, audio = torch.inference_mode()(model.forward), torch.from_numpy(np.load(mixture))[None]
    forward(audio)
    return lambda: np.save(output, forward(audio).numpy())


if __name__ == "__main__":
    serve(globals())
