"""Draw the figure of the method's steps: python docs/images/method.py

It needs the `test` extra. The scene is scikit-image's photograph of a cup (Rachel Michetti, CC0).
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import skimage.data
from scipy.ndimage import gaussian_filter

import dndx
from dndx.simulation.pair import Changes, simulate_pair

CHANGES = Changes(gain=1.04, shift=(0.6, -1.3), rotation=0.1, lighting=0.02, moved_object=True)
SMOOTHING = 1.5  # plane pixels, or the noisy frame's noise would hide all else
RANGE = 0.01

pair = simulate_pair(skimage.data.coffee(), shape=(384, 576), noise=(6e-4, 2e-6), changes=CHANGES)
frames = pair.to_dataset()
reference, noisy = frames.reference, frames.noisy
known = {"noise": pair.noise, "reference_noise": pair.reference_noise}
changes = dndx.find_changes(reference, noisy, **known).compute()
carried = dndx.resample(reference, noisy, **known).compute()
truth = dndx.ground_truth(reference, noisy, **known).compute()
paper = dndx.ground_truth(reference, noisy, method="paper", mask=changes.moved, **known).compute()


def residual(estimate):
    return gaussian_filter(np.nan_to_num(estimate - noisy).mean(axis=0), SMOOTHING)


def error(result):
    title = f"{pair.psnr(result.ground_truth, truth.valid & result.valid):.1f} dB"
    return title, (result.ground_truth - frames.latent).where(truth.valid).sel(channel="G1")


(by_paper, paper_error), (by_matched, matched_error) = error(paper), error(truth)
panels = {
    "Reference − noisy frame, as shot": residual(reference),
    "After motion, gain and kernels (steps 1–3, 7)": residual(carried),
    "After the mask and the light (steps 4–6)": np.where(
        changes.moved, np.nan, residual(truth.ground_truth)
    ),
    f"Error of the paper's method: {by_paper}": paper_error,
    f"Error of matched resampling: {by_matched}": matched_error,
}
figure, axes = plt.subplots(2, 3, figsize=(12, 5.5), layout="constrained")
first, *others = axes.flat
picture = np.dstack([2 * noisy[0], noisy[1], 1.5 * noisy[3]])
first.imshow(picture.clip(0, 1) ** (1 / 2.2))
first.set_title("The noisy frame", fontsize=10)
colours = plt.get_cmap("RdBu_r").with_extremes(bad="0.55")
for ax, (title, values) in zip(others, panels.items(), strict=True):
    image = ax.imshow(values, cmap=colours, vmin=-RANGE, vmax=RANGE)
    ax.set_title(title, fontsize=10)
for ax in axes.flat:
    ax.set(xticks=[], yticks=[])
figure.colorbar(image, ax=axes, shrink=0.7, label="intensity; grey is not valid")
figure.savefig(Path(__file__).with_suffix(".jpg"), dpi=100, pil_kwargs={"quality": 88})
