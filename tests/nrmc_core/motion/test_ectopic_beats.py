"""Which beats come early, from their times alone."""

from dataclasses import replace

import numpy as np
import pytest
from input_forms import warning_codes

from nrmc_core import Journal, Settings, reconstruct
from nrmc_core.motion.outliers import is_irregular, premature

RANDOM = np.random.default_rng(0)
FIBRILLATION_S = RANDOM.uniform(0.3, 1.7, 80)


@pytest.mark.parametrize("every", [2, 3, 4, 10])
@pytest.mark.parametrize("beats", [40, 41])
def test_ectopic_beats_are_found_however_many_they_are(every, beats):
    is_ectopic = np.arange(beats) % every == 1
    times_s = np.arange(beats) - 0.4 * is_ectopic + 0.02 * np.random.default_rng(1).normal(size=beats)
    np.testing.assert_array_equal(premature(times_s), is_ectopic)


def test_beats_between_missed_triggers_are_not_premature():
    assert not premature(np.cumsum(np.random.default_rng(2).choice([1.0, 2.0], 80, p=[0.6, 0.4]))).any()


def test_a_rhythm_without_order_loses_no_beat_and_marks_the_image(minute):
    assert is_irregular(np.cumsum(FIBRILLATION_S)) and not premature(np.cumsum(FIBRILLATION_S)).any()
    times_s = np.cumsum(np.resize([0.5, 0.5, 1.2, 1.2, 1.2], len(minute.beats)))
    beats = [replace(beat, time_s=time_s) for beat, time_s in zip(minute.beats, times_s, strict=True)]
    settings, journal = Settings(motion="translation", scanner_corrections=False, iterations=1), Journal()
    assert reconstruct(replace(minute, beats=beats), settings, journal=journal).doubts
    assert "irregular_rhythm" in warning_codes(journal)
