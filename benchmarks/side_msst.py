"""PyTorch's side of `cpu.py`: msst's Mel-Band RoFormer, and flex_attention."""

from pathlib import Path

import numpy as np
import torch
from harness import Work, serve
from msst.utils.settings import build_model_from_config, load_config
from torch.nn.attention.flex_attention import create_block_mask, flex_attention

KIND = "mel_band_roformer"


def load(checkpoint: str) -> torch.nn.Module:
    config = load_config(KIND, str(Path(checkpoint).with_suffix(".yaml")))
    model = build_model_from_config(KIND, config)
    model.load_state_dict(torch.load(checkpoint, weights_only=True))
    return model


def chunk(checkpoint: str, mixture: str, output: str) -> Work:
    """Nothing is compiled, so only a short clip warms it up."""
    model = torch.inference_mode()(load(checkpoint).eval().forward)
    audio = torch.from_numpy(np.load(mixture))[None]
    model(audio[..., :8820])
    return lambda: np.save(output, model(audio).numpy())


def attention(shape: list[int]) -> Work:
    batch, length, heads, head_dim = shape
    q, k, v = (torch.randn(batch, heads, length, head_dim) for _ in range(3))

    def allowed(b: torch.Tensor, h: torch.Tensor, i: torch.Tensor, j: torch.Tensor) -> torch.Tensor:
        return (i < 8) | (j < 8) | ((i - j).abs() <= 5)

    mask = create_block_mask(allowed, None, None, length, length, device="cpu")
    compiled = torch.no_grad()(torch.compile(flex_attention, dynamic=False))
    compiled(q, k, v, block_mask=mask)
    return lambda: compiled(q, k, v, block_mask=mask)


def training_step(checkpoint: str, batch_file: str, train: dict) -> Work:
    """The loss is our `log_mse`, computed here: msst's own raises for a one-stem Mel model."""
    model = load(checkpoint).train()
    batch = {name: torch.from_numpy(array) for name, array in np.load(batch_file).items()}
    optimizer = torch.optim.Adam(model.parameters(), 1e-4)

    def work() -> float:
        error = (model(batch["mixture"]) - batch["targets"][:, 0]).flatten(0, 1)
        loss = (10 * torch.log10(1 + error.square().mean(-1) / 1e-5)).mean()
        optimizer.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), train["clip_norm"])
        optimizer.step()
        return loss.item()

    work()
    return work


if __name__ == "__main__":
    serve(globals())
