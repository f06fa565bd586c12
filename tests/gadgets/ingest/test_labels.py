"""Each readout's echo, set, repetition and cardiac phase, through a file."""

from dataclasses import replace

import ismrmrd
import numpy as np
import pytest
from continuous_scans import one_block, radial
from input_forms import plain_scan

import nrmc
from gadgets.mrd.scan_writer import write_scan
from nrmc_core.data.scan import LABELS


def labelled(scan):
    """The echo and the cardiac phase are constant, since a scan that mixes them is refused."""

    def with_labels(block, beat):
        rows = [(2, row % 5, beat + row // 4, 3) for row in range(len(block.lengths))]
        return replace(block, labels=np.array(rows, LABELS))

    beats = [replace(beat, imaging=with_labels(beat.imaging, number)) for number, beat in enumerate(scan.beats)]
    return replace(scan, beats=beats)


def labels_of(scan):
    return np.concatenate([beat.imaging.labels for beat in scan.beats])


@pytest.mark.parametrize("continuous", [False, True])
def test_labels_are_written_as_mrd_counters_and_read_back(tmp_path, continuous):
    scan = labelled(one_block(radial(300), 0.004, continuous=True) if continuous else plain_scan(inav_grid=None))
    write_scan(tmp_path / "scan.h5", replace(scan, noise=None))
    with ismrmrd.Dataset(tmp_path / "scan.h5", mode="r") as dataset:
        counters = dataset.read_acquisition(4).idx
    assert (counters.contrast, counters.set, counters.repetition, counters.phase) == (2, 4, 1, 3)
    np.testing.assert_array_equal(labels_of(nrmc.read_scan(tmp_path / "scan.h5")), labels_of(scan))


def test_a_readout_that_is_left_out_takes_its_label_with_it(tmp_path):
    scan = labelled(plain_scan())
    scan.beats[0].imaging.data[0, scan.beats[0].imaging.first_samples[2]] = np.nan
    write_scan(tmp_path / "scan.h5", scan)
    found = nrmc.read_scan(tmp_path / "scan.h5", skip_readouts=1)
    np.testing.assert_array_equal(labels_of(found), np.delete(labels_of(scan), [0, 2]))
