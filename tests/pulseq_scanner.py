"""Plays a Pulseq file on a few still blobs. Its k-space is `pypulseq`'s, and its output Siemens' bare one."""

import warnings
from dataclasses import dataclass, replace

import h5py
import numpy as np
import pypulseq as pp

from gadgets.chain import read_beats
from gadgets.mrd.acquisition import HEAD_DTYPE, Acquisition, flag_mask
from gadgets.mrd.hdf5 import write_group
from gadgets.mrd.header import parse_header
from nrmc_core import Journal, Settings

SYSTEM = pp.Opts(max_grad=40, grad_unit="mT/m", max_slew=150, slew_unit="T/m/s")
PLACEHOLDER = """<ismrmrdHeader><measurementInformation><protocolName>pulseq</protocolName></measurementInformation>
<encoding><encodedSpace><matrixSize><x>256</x><y>128</y><z>1</z></matrixSize>
<fieldOfView_mm><x>500</x><y>250</y><z>5</z></fieldOfView_mm></encodedSpace><trajectory>cartesian</trajectory>
<encodingLimits><kspace_encoding_step_1><minimum>0</minimum><maximum>127</maximum></kspace_encoding_step_1>
</encodingLimits></encoding><userParameters></userParameters></ismrmrdHeader>"""
COUNTERS = {"LIN": "kspace_encode_step_1", "PAR": "kspace_encode_step_2", "SET": "set", "SLC": "slice"}
BLOBS_MM = np.array([[40.0, 15.0, 20.0], [-25.0, 45.0, -15.0]])
WIDTH_MM = 13.0


def blobs(k_per_m):
    """[coil, sample] at `k_per_m` [sample, (x, y, z)]."""
    envelope = np.exp(-2 * (np.pi * WIDTH_MM / 1e3) ** 2 * (k_per_m**2).sum(axis=1))
    return np.array([[1, 0.5], [1j, 0.5j]]) @ np.exp(-2j * np.pi * BLOBS_MM / 1e3 @ k_per_m.T) * envelope


def likeness(image, grid):
    """The correlation of `image` [slice, phase, read] with the blobs."""
    axes = range(2 if grid.shape[0] == 1 else 3)
    places = np.meshgrid(*grid.axes_mm(), indexing="ij")[::-1]
    squares = [sum((places[axis] - blob[axis]) ** 2 for axis in axes) for blob in BLOBS_MM]
    return np.corrcoef(np.dot([1, 0.5], np.exp(-np.reshape(squares, (2, -1)) / 2 / WIDTH_MM**2)), image.ravel())[0, 1]


def library_reading(path):
    sequence = pp.Sequence()
    with warnings.catch_warnings(action="ignore"):
        sequence.read(str(path))
    return sequence


def _phase(rf):
    return rf.phase_offset + np.angle(rf.signal.sum()) + 2 * np.pi * rf.freq_offset * rf.center


def save(sequence, path, **definitions):
    sequence.definitions.update(definitions)
    sequence.write(str(path), check_timing=False)
    return path


@dataclass
class Raw:
    xml: str
    readouts: list[Acquisition]
    k_per_m: list[np.ndarray]

    @staticmethod
    def of(path, signal=blobs):
        sequence, random = library_reading(path), np.random.default_rng(0)
        k_per_m, raw = sequence.calculate_kspace()[0].T, Raw(PLACEHOLDER, [], [])
        labels, now_s, trigger_s, rf = {}, 0.0, 0.0, None
        for number, duration_s in sequence.block_durations.items():
            block = sequence.get_block(number)
            if hasattr(block, "trigger"):
                now_s = trigger_s = trigger_s + 1.1
            labels |= {each.label: each.value for each in (block.label or {}).values()}
            rf = block.rf or rf
            if adc := block.adc:
                k, k_per_m = np.split(k_per_m, [adc.num_samples])
                data = 1e-4 * random.normal(size=(2, 2 * len(k))).view(complex)
                if rf and not labels.get("NOISE"):
                    data += signal(k) * np.exp(1j * (_phase(rf) - adc.phase_offset))
                head = np.zeros(1, HEAD_DTYPE)[0]
                head["active_channels"], head["number_of_samples"] = data.shape
                head["scan_counter"], head["sample_time_us"] = len(raw.readouts) + 1, 1e6 * adc.dwell
                head["acquisition_time_stamp"] = 5000 + round(now_s * 400)
                head["physiology_time_stamp"][0] = round((now_s - trigger_s) * 400) * (trigger_s > 0)
                head["read_dir"], head["phase_dir"], head["slice_dir"] = np.eye(3)
                head["flags"] = flag_mask(*(flag for name, flag in [("NOISE", 19), ("NAV", 24)] if labels.get(name)))
                for name in labels.keys() & COUNTERS:
                    head["idx"][COUNTERS[name]] = labels[name]
                raw.readouts.append(Acquisition(head, np.empty((len(k), 0), np.float32), data.astype(np.complex64)))
                raw.k_per_m.append(k)
            now_s += duration_s
        return raw

    def copy(self):
        return replace(self, readouts=[replace(each, head=each.head.copy()) for each in self.readouts])

    def with_parameter(self, name, value):
        entry = f"<userParameterString><name>{name}</name><value>{value}</value></userParameterString>"
        return replace(self, xml=self.xml.replace("</userParameters>", f"{entry}</userParameters>"))

    def write(self, path):
        with h5py.File(path, "w") as file:
            write_group(file.create_group("dataset"), self.xml.encode(), self.readouts)
        return str(path)

    def split(self, sequence, **settings):
        """What leaves the first gadget: its start, beats and end; and the journal."""
        chosen, journal = Settings(sequence_path=str(sequence), **settings), Journal()
        start, *beats, end = read_beats(parse_header(self.xml.encode()), self.readouts, chosen, journal)
        return start, beats, end, journal


def add_pulse(sequence, degrees=10, use="excitation", **details):
    sequence.add_block(pp.make_block_pulse(np.radians(degrees), duration=2e-4, use=use, system=SYSTEM, **details))


def add_line(sequence, start_per_m, end_per_m, *events, samples=32, dwell_s=2e-5, phase=0):
    """A straight readout between two places (x, y, z) in k-space, from its centre and back."""
    start, span = np.array(start_per_m, float), np.subtract(end_per_m, start_per_m)
    flat_s, ramp_s = samples * dwell_s, 2e-4

    def move(areas):
        lobes = (
            pp.make_trapezoid(axis, amplitude=area / 7e-4, rise_time=ramp_s, flat_time=5e-4, system=SYSTEM)
            for axis, area in zip("xyz", areas, strict=True)
        )
        sequence.add_block(*lobes)

    move(start - span / flat_s * ramp_s / 2)
    sequence.add_block(
        *(
            pp.make_trapezoid(axis, amplitude=each / flat_s, flat_time=flat_s, rise_time=ramp_s, system=SYSTEM)
            for axis, each in zip("xyz", span, strict=True)
        ),
        pp.make_adc(samples, dwell=dwell_s, delay=ramp_s, phase_offset=phase), *events,
    )  # fmt: skip
    move(-start - span - span / flat_s * ramp_s / 2)


def add_spoke(sequence, number, *events, kz_per_m=0, reach_per_m=80, **details):
    """One of a golden-angle star: 32 voxels over 200 mm."""
    tip, height = reach_per_m * np.array([np.cos(1.9416 * number), np.sin(1.9416 * number), 0]), [0, 0, kz_per_m]
    add_line(sequence, height - tip, height + tip, *events, **details)


def star(spokes=50, **details):
    sequence = pp.Sequence(SYSTEM)
    for number in range(spokes):
        add_pulse(sequence)
        add_spoke(sequence, number, **details)
    return sequence
