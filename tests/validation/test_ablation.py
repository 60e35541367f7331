import numpy as np
import pytest

from dndx.graphs.reductions import FramePair
from dndx.kernels.geometry import Box
from dndx.kernels.noise_model import clipped_mean
from dndx.simulation.pair import Changes, Sensor, simulate_pair
from dndx.truth import methods as prediction
from dndx.validation.ablation import Ablation, FittedReference
from dndx.validation.trial import InMemoryFrame, truths_in_memory


def ablated(changes, noise=(1e-4, 1e-7), **sensor):
    pair = simulate_pair(changes=changes, noise=noise, sensor=Sensor(**sensor))
    clip = np.tile(np.float32(pair.sensor.clip), (4, 1))
    frames, cfa = (
        (InMemoryFrame(pair.reference), InMemoryFrame(pair.noisy)),
        pair.sensor.colour_filter,
    )
    link = prediction.PairInputs(
        FramePair(*frames, cfa, clip, clip), pair.noise, pair.reference_noise
    )
    made = truths_in_memory(link, ["paper"])["paper"]
    sensor = prediction.NoiseModel(cfa, pair.noisy.shape, pair.noise, clip)
    box = Box.whole(pair.noisy.shape)
    references = [FittedReference.of(frames[0], made.summary)]
    return pair, made, Ablation(references, frames[1], InMemoryFrame(~made.valid), box, sensor)


@pytest.mark.parametrize(
    ("changes", "step"),
    [
        (Changes(gain=0.9, offset=0.005), "scaling"),
        (Changes(shift=(2, -4)), "alignment"),
        (Changes(drift=0.01), "filtering"),
    ],
)
def test_each_step_undoes_its_own_change(changes, step):
    pair, made, ablation = ablated(changes)
    psnr = {name: pair.psnr(mean, made.valid) for name, mean in ablation.rows()}
    assert len(psnr) == 8
    assert max(("scaling", "alignment", "filtering"), key=psnr.get) == step
    assert psnr[step] > psnr["none"] + 6


def test_all_steps_are_the_products_paper_method_and_need_the_debiasing():
    pair, made, ablation = ablated(
        Changes(gain=0.95, shift=(0.3, 0.6)), (0.05, 4e-3), clip_at_black=True
    )
    *_, (name, mean) = ablation.rows()
    truth = ablation.debiased(mean, inverse=True)
    assert name == "scaling + alignment + filtering"
    assert np.abs(truth - made.truth)[made.valid].mean() < 2e-5
    # Clipping lifts the shadows by A(y) - y, whatever the scene.
    is_dark = made.valid & (pair.latent < 0.03)
    latent = pair.latent[is_dark]
    lift = np.mean(clipped_mean(latent, pair.noise[0], (0, 1)) - latent)
    assert np.mean(ablation.without_debiasing()[is_dark] - latent) > 0.6 * lift
    assert abs(np.mean(truth[is_dark] - latent)) < 0.2 * lift
