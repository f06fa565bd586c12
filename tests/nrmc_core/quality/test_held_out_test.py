"""The one test that corrections and motion models must pass."""

import numpy as np
import pytest
from scipy import stats

from nrmc_core.quality.cross_validation import gain_in_standard_errors, predicts_better


def test_small_gains_give_the_paired_t_statistic():
    random = np.random.default_rng(0)
    rival = random.uniform(1, 2, 500)
    errors = rival * (1 - random.normal(0.001, 0.01, 500))
    assert gain_in_standard_errors(errors, rival) == pytest.approx(stats.ttest_rel(rival, errors).statistic, rel=0.02)


@pytest.mark.parametrize("units", [12, 60, 600])
@pytest.mark.parametrize(
    ("samples", "rivals_miss", "most_passes"), [(20, 0.5, 0.04), (1, 0.5, 0.12), (1, 0, 0.03)], ids=str
)
def test_a_useless_estimate_passes_as_seldom_as_is_stated(units, samples, rivals_miss, most_passes):
    """The rival misses the truth by as much, or not at all. Some units are much noisier than others."""
    random = np.random.default_rng(0)
    noise, first, second = random.normal(size=(3, 2000, units, samples)) * random.lognormal(0, 0.5, (units, 1))
    errors, rivals = (np.square(noise + miss).sum(axis=2) for miss in (0.5 * first, rivals_miss * second))
    assert np.mean([predicts_better(*pair) for pair in zip(errors, rivals, strict=True)]) < most_passes


def test_a_large_gain_in_one_unit_passes_although_the_t_test_misses_it():
    errors = np.random.default_rng(0).chisquare(5, 100)
    rival = errors + 1000 * (np.arange(100) == 7)
    assert stats.ttest_rel(rival, errors).statistic < 1.1
    assert predicts_better(errors, rival)
    assert not predicts_better(rival, errors)


def test_the_unit_of_the_errors_and_empty_units_do_not_matter():
    errors, rival = np.random.default_rng(0).uniform(1, 2, (2, 30))
    padded = (np.append(1e-12 * each, np.zeros(50)) for each in (errors, rival))
    assert gain_in_standard_errors(*padded) == pytest.approx(gain_in_standard_errors(errors, rival))
    assert not predicts_better(errors, errors)
    assert predicts_better(0 * errors, errors)
