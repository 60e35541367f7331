import logging

import numpy as np

import dndx
from dndx.calibration.camera import Camera
from tests.calibration.shots import MONO, chart, noise_at, put, put_series, shoot, through_lens


def test_a_rerun_says_why_it_redoes_a_pair(tmp_path, monkeypatch, caplog):
    def reasons(method="paper"):
        return list(dndx.make_ground_truth(tmp_path, method=method).redone.values())

    rng, latent = np.random.default_rng(0), through_lens(chart(128), cfa=MONO)
    put_series(tmp_path, latent, [100, 800], rng, cfa=MONO)
    camera = Camera(name="Camera", noise={100: {"beta1": 2e-5, "beta2": 1e-8}})
    dndx.calibrate(tmp_path, camera_files=camera)
    assert reasons() == reasons() == []

    put(tmp_path, "second", shoot(latent, noise_at(100), rng), cfa=MONO)
    with caplog.at_level(logging.INFO, "dndx"):
        assert reasons() == ["the references changed"]
    assert "Redoing scene/iso800-1, because the references changed." in caplog.text

    noisier = Camera(name="Camera", noise={100: {"beta1": 3e-5, "beta2": 1e-8}})
    dndx.calibrate(tmp_path, camera_files=noisier)
    assert reasons() == ["the calibration changed"]

    monkeypatch.setattr("dndx.revisions.TRUTH", 99)
    assert reasons() == ["this version of dndx has a newer method"]
    assert reasons("matched") == ["the method is now matched"]
