import json

import numpy as np
import pytest
from click.testing import CliRunner

from dndx.cli.truth import calibrate_command
from tests.calibration.shots import MONO, chart, noise_at, put_series, through_lens


@pytest.fixture
def calibrate(tmp_path, client):
    rng, latent = np.random.default_rng(0), through_lens(chart(256), cfa=MONO)
    put_series(tmp_path / "store", latent, [100, 800], rng, cfa=MONO)
    put_series(tmp_path / "store", 0 * latent, [800], rng, cfa=MONO, role="dark", scene="dark")
    common = [str(tmp_path / "store"), "--scheduler", client.scheduler.address]
    return lambda *options: CliRunner().invoke(
        calibrate_command, [*common, *options], catch_exceptions=False
    )


def test_table_json_and_export(calibrate, tmp_path):
    table = calibrate("--iso", "400", "--export", str(tmp_path / "cameras")).stdout
    assert all(word in table for word in ("interpolated", "dark frames", "camera.yaml"))
    result = json.loads(calibrate("--json").stdout)
    assert result["surveyed"] == 0
    assert result["cameras"][0]["beta1"][2][0] == pytest.approx(noise_at(800)[0], rel=0.04)
