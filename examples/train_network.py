"""Train a small network on a store, export it, and score it beside BM3D on a scene it never saw.

    dndx demo
    python train_network.py dndx-demo/shoot.zarr --held-out passer-by

It needs PyTorch, and takes about a minute on one CPU core.
"""

import argparse

import torch
from torch import nn

import dndx


class Network(nn.Module):
    """It predicts the noise in units of its deviation, so one network suits every ISO."""

    def __init__(self, width=32):
        super().__init__()
        layers = [nn.Conv2d(4, width, 3, padding=1, padding_mode="replicate"), nn.ReLU()]
        for _ in range(2):
            layers += [nn.Conv2d(width, width, 3, padding=1), nn.ReLU()]
        self.layers = nn.Sequential(*layers, nn.Conv2d(width, 4, 3, padding=1))

    def forward(self, noisy, sigma):
        padded = nn.functional.pad(noisy, [2] * 4, mode="replicate")
        detail = noisy - nn.functional.avg_pool2d(padded, 5, stride=1)
        return noisy - sigma * self.layers(detail / (4 * sigma))


def train(patches):
    torch.manual_seed(0)
    network, loader = Network(), torch.utils.data.DataLoader(patches, batch_size=8)
    optimiser = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, total_steps=len(loader))
    for batch in loader:
        # Clipped, and with the noise map, as the benchmark will give it.
        noisy, truth = batch["noisy"].clamp(0, 1), batch["ground_truth"].clamp(0, 1)
        sigma = (batch["beta1"][..., None, None] * noisy + batch["beta2"][..., None, None]).sqrt()
        error = (network(noisy, sigma) - truth) / sigma.mean((1, 2, 3), keepdim=True)
        optimiser.zero_grad()
        error[batch["valid"]].square().mean().backward()
        optimiser.step()
        schedule.step()
    return network.eval()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("store")
    parser.add_argument("--held-out", default="passer-by", help="the scene to score on")
    parser.add_argument("--patches", type=int, default=6400, help="how long to train")
    arguments = parser.parse_args()

    patches = dndx.Patches(arguments.store, size=64, count=arguments.patches, flips=True)
    network = train(patches.split(arguments.held_out)[0])

    example = torch.rand(1, 4, 64, 96), torch.rand(1, 4, 64, 96)
    any_size = {2: torch.export.Dim.AUTO, 3: torch.export.Dim.AUTO}
    program = torch.export.export(network, example, dynamic_shapes=(any_size, any_size))
    torch.export.save(program, "network.pt2")

    held_out = {"store": arguments.store, "scene": arguments.held_out}
    dndx.benchmark(denoisers="bm3d", spaces=["raw", "vst"], **held_out)
    result = dndx.benchmark(denoisers="network.pt2", spaces="raw", tables="scores.md", **held_out)
    if result.failures:
        raise SystemExit(str(result.failures[0]))
    means = result.summary["mean"].sel(metric="psnr", evaluated_on="raw", applied_on=["raw", "vst"])
    print(means.to_pandas().round(2))


if __name__ == "__main__":
    main()
