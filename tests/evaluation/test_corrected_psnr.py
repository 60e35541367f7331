import numpy as np
import pytest

from benchmarks.corrected_psnr import CASES, biases


@pytest.mark.parametrize("case", [CASES[0], CASES[3], CASES[4]], ids=str)
def test_the_correction_more_than_halves_the_bias(case, tmp_path):
    found = biases(case, tmp_path, shape=(256, 384), crops=2, crop_size=128)
    plain, corrected = (np.abs(found[name].mean("crop")) for name in ("psnr", "psnr_corrected"))
    assert plain.min() > 0.1
    assert (corrected < plain / 2).all()
