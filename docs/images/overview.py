"""Draw the README's picture from a simulated pair: python docs/images/overview.py"""

import tempfile
from pathlib import Path

from matplotlib.figure import Figure

import dndx
from dndx import views

figure = Figure((12, 2.5), dpi=130, layout="constrained")
noisy, truth, mask, residual = figure.subplots(1, 4)
with tempfile.TemporaryDirectory() as folder:
    shoot, store = Path(folder, "shoot"), Path(folder, "store")
    dndx.simulate(shoot, ["photograph"], isos=[25600], shape=(288, 384), moved_object=True, seed=3)
    dndx.run(shoot, store)
    pair = dndx.open_pairs(store).compute()

views.plot_picture(pair.noisy, ax=noisy).set_title("noisy frame, ISO 25600")
views.plot_picture(pair.ground_truth, ax=truth)
views.plot_mask(pair, ax=mask).set_title("automatic mask")
views.plot_residual(pair, ax=residual).set_title("smoothed residual")
for ax in figure.axes:
    ax.set_axis_off()
figure.savefig(Path(__file__).with_suffix(".jpg"), pil_kwargs={"quality": 85, "subsampling": 0})
