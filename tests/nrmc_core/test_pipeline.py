from dataclasses import replace

import numpy as np
import pytest
from references import relative_error

from nrmc_core import InputError, Settings, reconstruct
from nrmc_core.simulation import image_errors


def scaled(scan, factor):
    def part(readouts):
        return replace(readouts, data=readouts.data * np.float32(factor))

    beats = [replace(beat, imaging=part(beat.imaging), inav=part(beat.inav)) for beat in scan.beats]
    return replace(scan, beats=beats, noise=scan.noise * np.float32(factor))


def test_nonrigid_beats_translation_beats_none(tiny, tiny_result):
    scan, truth = tiny
    none, translation = (
        image_errors(reconstruct(scan, Settings(motion=m)).image, truth) for m in ("none", "translation")
    )
    nonrigid = image_errors(tiny_result.image, truth)
    for region in ("heart", "vessels"):
        assert nonrigid[region] < translation[region] < none[region]
    assert nonrigid["outside"] < translation["outside"]


def test_translations_follow_the_true_breathing(tiny, tiny_result):
    miss = tiny_result.breathing.shifts_mm - tiny[1].shifts_mm
    assert np.sqrt((miss**2).sum(axis=1).mean()) < 0.8


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_scaling_the_data_scales_the_image(tiny, tiny_result, factor):
    image = reconstruct(scaled(tiny[0], factor)).image
    assert relative_error(abs(image) / factor, abs(tiny_result.image)) < 2e-3


def test_the_paper_preset_improves_on_no_correction(tiny):
    scan, truth = tiny
    paper, none = (reconstruct(scan, settings) for settings in (Settings.preset("paper"), Settings(motion="none")))
    assert paper.registration.grid == scan.grid
    assert image_errors(paper.image, truth)["heart"] < 0.8 * image_errors(none.image, truth)["heart"]


def test_motion_needs_inavs_and_no_motion_does_not(tiny):
    scan = replace(tiny[0], inav_grid=None, beats=[replace(beat, inav=None) for beat in tiny[0].beats])
    with pytest.raises(InputError, match="--motion none"):
        reconstruct(scan)
    assert reconstruct(scan, Settings(motion="none", iterations=1)).breathing is None
