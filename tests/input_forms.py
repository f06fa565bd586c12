"""A tiny plain-case scan whose readouts tests can rewrite into the forms met in the field."""

import re
from dataclasses import dataclass, replace

import h5py
import numpy as np

from gadgets.buffer import buffer_by_bin
from gadgets.chain import read_beats
from gadgets.mrd.acquisition import NOISE, Acquisition, flag_mask
from gadgets.mrd.hdf5 import write_group
from gadgets.mrd.header import parse_header
from gadgets.mrd.scan_writer import scan_to_mrd
from nrmc_core.data.scan import Grid, Heartbeat, Readouts, Scan
from nrmc_core.runtime.journal import Journal
from nrmc_core.runtime.run import Run
from nrmc_core.settings import Settings

GRID = Grid((16, 40, 48), (64.0, 100.0, 120.0))
INAV_GRID = Grid((8, 20, 24), GRID.fov_mm)
BEATS, IMAGING, INAV, SAMPLES, COILS = 12, 6, 5, 26, 2


def spokes(rng, grid, count):
    """Centre-out readouts that end on the ellipsoid inside the grid's k-space."""
    directions = rng.normal(size=(count, 1, 3)) * (np.array(grid.shape) > 1)
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    return (directions * np.linspace(0, 0.5, SAMPLES)[:, None] / grid.voxel_mm).reshape(-1, 3).astype(np.float32)


def plain_scan(grid=GRID, inav_grid=INAV_GRID, beats=BEATS):
    rng = np.random.default_rng(0)

    def samples(count):
        return rng.normal(size=(COILS, count, 2)).astype(np.float32).view(np.complex64)[..., 0]

    def readouts(trajectory):
        return Readouts(samples(len(trajectory)), trajectory, np.full(len(trajectory) // SAMPLES, SAMPLES))

    inav = spokes(rng, inav_grid, INAV) if inav_grid else None
    heartbeats = [
        Heartbeat(0.9 * number, readouts(spokes(rng, grid, IMAGING)), readouts(inav) if inav_grid else None)
        for number in range(beats)
    ]
    return Scan(grid, heartbeats, inav_grid, samples(300))


@dataclass
class Form:
    """A scan as MRD, with its readouts at hand by kind and by beat."""

    xml: bytes
    noise: list[Acquisition]
    imaging: list[list[Acquisition]]
    inav: list[list[Acquisition]]
    inav_first: bool = False

    @staticmethod
    def of(scan):
        xml, stream = scan_to_mrd(scan)
        stream = [replace(each, data=each.data.copy()) for each in stream]
        noise = [each for each in stream if int(each.head["flags"]) & NOISE]
        rest = iter(stream[len(noise) :])
        imaging, inav = [], []
        for beat in scan.beats:
            imaging.append([next(rest) for _ in beat.imaging.lengths])
            inav.append([next(rest) for _ in beat.inav.lengths] if beat.inav else [])
        return Form(xml, noise, imaging, inav)

    def readouts(self, kind=None):
        blocks = [getattr(self, kind)] if kind else [self.imaging, self.inav][:: -1 if self.inav_first else 1]
        return [each for beat in zip(*blocks, strict=True) for block in beat for each in block]

    def set(self, field, value, kind=None):
        for each in self.readouts(kind):
            each.head[field] = value

    def scale(self, factors, kind=None):
        """`factors` is one number, or three ordered (slice, phase, read)."""
        for each in self.readouts(kind):
            each.trajectory = (each.trajectory * np.flip(factors)).astype(np.float32)

    def put_inav_first(self):
        self.inav_first = True
        for imaging, inav in zip(self.imaging, self.inav, strict=True):
            for block, ticks in ((imaging, INAV), (inav, -IMAGING)):
                for each in block:
                    each.head["acquisition_time_stamp"] = int(each.head["acquisition_time_stamp"]) + ticks
                    each.head["physiology_time_stamp"][0] = int(each.head["physiology_time_stamp"][0]) + ticks

    def swap_encodings(self):
        """Make the iNAV's encoding the first, in a header that holds nothing else."""
        imaging, inav = re.findall(rb"<encoding>.*?</encoding>", self.xml, flags=re.DOTALL)
        self.xml = b"<ismrmrdHeader>%b</ismrmrdHeader>" % (inav + imaging)
        self.set("encoding_space_ref", 1, "imaging")
        self.set("encoding_space_ref", 0, "inav")

    def add_to_header(self, parent, elements):
        self.xml = self.xml.replace(f"</{parent}>".encode(), f"{elements}</{parent}>".encode(), 1)

    def resize(self, tag, values, nth=0):
        """`values` are x, y and z of the header's nth `tag`: 0 is encoded, 1 recon and 2 the iNAV's encoded."""
        found = list(re.finditer(f"<{tag}>(.*?)</{tag}>".encode(), self.xml, re.DOTALL))[nth]
        text = "".join(f"<{axis}>{value}</{axis}>" for axis, value in zip("xyz", values, strict=True))
        self.xml = self.xml[: found.start(1)] + text.encode() + self.xml[found.end(1) :]

    def identify(self, measurement_id, noise_id="", coils=""):
        """As Siemens' converter does. Each letter of `coils` names one."""
        named = f"<dependencyType>Noise</dependencyType><measurementID>{noise_id}</measurementID>"
        dependency = f"<measurementDependency>{named}</measurementDependency>" * bool(noise_id)
        self.add_to_header("measurementInformation", f"<measurementID>{measurement_id}</measurementID>{dependency}")
        labels = "".join(f"<coilLabel><coilName>{name}</coilName></coilLabel>" for name in coils)
        self.add_to_header("acquisitionSystemInformation", labels)

    def write(self, path, group="dataset"):
        """Adds to the file, if it is there."""
        readouts = [with_counts(each) for each in self.noise + self.readouts()]
        with h5py.File(path, "a") as file:
            write_group(file.create_group(group), self.xml, readouts)
        return str(path)

    def messages(self, journal, **settings):
        return read_beats(parse_header(self.xml), self.noise + self.readouts(), Settings(**settings), journal)

    def split(self, **settings):
        """The scan that comes out of the gadget and that a reconstruction accepts, and the journal."""
        journal = Journal()
        start, *beats, _ = self.messages(journal, **settings)
        next(buffer_by_bin([start], Run.start(Settings(**settings), journal)))
        return Scan(start.grid, beats, start.inav_grid, start.noise, position_mm=start.position_mm), journal

    def is_partial(self, **settings):
        *_, end = self.messages(journal := Journal(), **settings)
        assert end.status.partial == bool({"partial_scan", "trajectory_file_longer"} & set(warning_codes(journal)))
        return end.status.partial


def with_counts(readout):
    head = readout.head.copy()
    head["active_channels"], head["number_of_samples"] = readout.data.shape
    head["trajectory_dimensions"] = readout.trajectory.shape[1]
    return replace(readout, head=head)


def add_flag(readouts, number):
    for each in readouts:
        each.head["flags"] = int(each.head["flags"]) | flag_mask(number)


def with_echoes(scan):
    """Strong at the centre of k-space, as an object's signal is."""

    def peaked(part):
        return part and replace(
            part, data=part.data + np.float32(8) * np.exp(-30 * np.linalg.norm(part.trajectory_per_mm, axis=1))
        )

    return replace(scan, beats=[Heartbeat(beat.time_s, peaked(beat.imaging), peaked(beat.inav)) for beat in scan.beats])


def noise_apart(scan, coils="", noise_coils="", order=(0, 1)):
    """A noise measurement with its channels in `order`, and the scan that names it."""
    noise, form = Form.of(scan), Form.of(scan)
    noise.imaging, noise.inav, form.noise = [], [], []
    noise.noise = [replace(each, data=each.data[list(order)]) for each in noise.noise]
    noise.identify("7_patient_1_40", coils=noise_coils)
    form.identify("7_patient_1_41", "7_patient_1_40", coils)
    return noise, form


def warning_codes(journal):
    return [warning["code"] for warning in journal.warnings]


def assert_same_beats(found, expected):
    assert (found.grid, found.inav_grid) == (expected.grid, expected.inav_grid)
    assert len(found.beats) == len(expected.beats)
    for kind in ("imaging", "inav"):
        parts, true_parts = ([getattr(beat, kind) for beat in scan.beats] for scan in (found, expected))
        assert _lengths(parts) == _lengths(true_parts)
        if not any(parts):
            continue
        assert all(p.data.dtype == np.complex64 and p.trajectory_per_mm.dtype == np.float32 for p in parts if p)
        joined, truth = (Readouts.join(list(filter(None, each))) for each in (parts, true_parts))
        np.testing.assert_array_equal(joined.data, truth.data)
        np.testing.assert_allclose(joined.trajectory_per_mm, truth.trajectory_per_mm, atol=1e-6)


def _lengths(parts):
    return [part and (part.lengths.tolist(), part.data.shape, part.trajectory_per_mm.shape) for part in parts]
