"""What `nrmc sequence` writes, as a second reader and a Bloch simulation see it."""

import contextlib
import io
import re
from functools import cache

import numpy as np
import pytest
from bloch import first_samples
from PIL import Image
from pulseq_scanner import library_reading
from pypulseq.utils.safe_pns_prediction import safe_example_hw

from gadgets.cli.app import main
from gadgets.pulseq.sequence import read_sequence
from gadgets.pulseq.writing.pulses import pulseq_system
from nrmc_core.sequence.cones import by_beat
from nrmc_core.sequence.design import coronary_design
from nrmc_core.sequence.protocol_options import ProtocolOptions
from nrmc_core.sequence.systems import SYSTEMS
from nrmc_core.simulation import PROTOCOLS, Scanner
from nrmc_core.simulation.playout import play

SHORT = {"size": "tiny", "acceleration": 10}
# The paper's resolution and gradients, on few enough beats for the library to read.
FINE = {"fov_mm": "60,48,40", "resolution_mm": 1.2, "beats": 6, "inav_resolution_mm": 3}
BLOOD, MUSCLE, FAT, OFF_RESONANCE = range(4)
TISSUES = [(1.45, 0.25, 0), (1.0, 0.045, 0), (0.28, 0.08, -217), (1.45, 0.25, 40)]


def arguments(path, options):
    return [
        "sequence",
        "-o",
        str(path),
        *(word for each in options.items() for word in ("--set", "{}={}".format(*each))),
    ]


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    @cache
    def file_and_text(**options):
        path = tmp_path_factory.mktemp("sequence") / "cones.seq"
        with contextlib.redirect_stdout(io.StringIO()) as text:
            assert main(arguments(path, options)) == 0
        return path, text.getvalue()

    return file_and_text


def designed_per_m(design):
    """[beat, readout, sample, (x, y, z)]"""
    times_s = (np.arange(design.samples) + 0.5) * design.dwell_s
    imaging, inav = (
        by_beat(design.imaging.trajectory_per_mm(times_s), design.beats),
        design.inav.trajectory_per_mm(times_s),
    )
    return 1e3 * np.concatenate([imaging, [inav] * design.beats], axis=1)[..., ::-1]


def error_in_samples(k_per_m, options):
    design = coronary_design(ProtocolOptions(**options))
    expected = designed_per_m(design).reshape(-1, 3)
    return np.linalg.norm((k_per_m[-len(expected) :] - expected) * design.grid.fov_mm[::-1] / 1e3, axis=1).max()


@pytest.mark.parametrize("options", [SHORT, FINE, SHORT | {"format": "1.4"}], ids=["coarse", "fine", "1.4"])
def test_the_library_passes_the_timing_and_finds_the_designed_k_space(written, options):
    sequence = library_reading(written(**options)[0])
    sequence.system = pulseq_system(coronary_design(ProtocolOptions(**options)).hardware)
    assert sequence.check_timing() == (True, [])
    assert error_in_samples(sequence.calculate_kspace()[0].T, options) < 0.05


@pytest.mark.parametrize("changes", [{}, {"format": "1.4"}, {"format": "rotations"}, {"system": "ge-mr750"}], ids=str)
def test_our_reader_finds_it_in_every_form(written, changes):
    sequence = read_sequence(written(**FINE, **changes)[0])
    k_per_m = np.concatenate([sequence.trajectory_per_m(each) for each in range(len(sequence))])
    assert error_in_samples(k_per_m, FINE | changes) < 0.001
    assert sequence.sections.stated_signature == sequence.sections.true_signature
    assert sequence.sections.numbers("FOV") == [0.06, 0.048, 0.04]


def test_for_ge_every_cone_has_all_three_gradients(written):
    sequence = read_sequence(written(**FINE, system="ge-mr750")[0])
    gradients = sequence.blocks.gradient[sequence.blocks.adc > 0][sequence.label("NOISE") == 0]
    assert gradients.all()


def test_rotations_need_only_a_few_shapes(written):
    plain, compact = (written(**FINE, **changes)[0].read_text() for changes in ({}, {"format": "rotations"}))
    assert compact.count("\nshape_id") < 25 < 200 < plain.count("\nshape_id")
    assert "RequiredExtensions ROTATIONS" in compact
    assert "revision 1\n" in compact
    assert "TRID" in compact
    assert "TRID" not in plain


@pytest.mark.parametrize(("mt_per_m", "t_per_m_s"), [(40, 150), (12, 60)])
def test_the_train_is_balanced_alternates_and_keeps_the_limits_at_any_angle(written, mt_per_m, t_per_m_s):
    sequence = library_reading(written(**FINE, max_gradient=mt_per_m, max_slew=t_per_m_s)[0])
    axes = sequence.get_gradients()
    times_s = np.arange(0, sum(sequence.block_durations.values()), 5e-6)
    t_per_m = np.array([axis(times_s) for axis in axes]) / sequence.system.gamma
    assert 0.4 * mt_per_m < 1e3 * np.linalg.norm(t_per_m, axis=0).max() <= mt_per_m
    assert 0.8 * t_per_m_s < np.linalg.norm(np.diff(t_per_m), axis=0).max() / 5e-6 <= t_per_m_s
    centres_s, (_, phases), *_ = sequence.rf_times()
    in_train = np.diff(centres_s) < 0.1
    assert np.ptp(np.diff(centres_s)[in_train]) < 1e-9
    assert np.cos(np.diff(phases)[in_train]).max() < -0.999
    areas_per_m = np.array([axis.antiderivative()(centres_s) for axis in axes])
    assert abs(np.diff(areas_per_m)[:, in_train]).max() < 0.01


@pytest.fixture(scope="module")
def signals(written):
    @cache
    def last_beat(slice_m=0.0, **changes):
        """[readout, tissue]"""
        options = {"size": "tiny", "acceleration": 20} | changes
        return first_samples(library_reading(written(**options)[0]), TISSUES, slice_m)[-1]

    return last_beat


def ripple(train):
    return abs(np.diff(train, 2)).max() / 4 / abs(train).mean()


def test_the_train_is_steady_from_its_first_cone_to_the_end_of_the_inav(signals):
    for tissue in (BLOOD, OFF_RESONANCE):
        train = signals()[:, tissue]
        assert ripple(train) < 0.02
        assert abs(train[:18]).min() > 0.9 * abs(train).max() > 0.15
    assert ripple(signals(ramp_pulses=1)[:, OFF_RESONANCE]) > 0.2


def test_fat_is_suppressed_and_water_is_not(signals):
    saturated, left = (abs(each[:18].mean(axis=0)) for each in (signals(), signals(fat_degrees=0)))
    assert saturated[FAT] < 0.15 * min(left[FAT], saturated[BLOOD])
    assert saturated[BLOOD] == pytest.approx(left[BLOOD], rel=0.03)


def test_the_t2_preparation_darkens_muscle_against_blood(signals):
    prepared, plain = abs(signals()[0]), abs(signals(t2_prep_ms=0)[0])
    assert prepared[BLOOD] / prepared[MUSCLE] > 2 > 1.4 > plain[BLOOD] / plain[MUSCLE]
    assert prepared[BLOOD] > 0.75 * plain[BLOOD]


def test_the_slab_ends_within_the_field_of_view(signals):
    middle, inside, edge = (abs(signals(slice_m)[0, BLOOD]) for slice_m in (0.0, 0.04, 0.069))
    assert inside > 0.9 * middle > 8 * edge


@pytest.mark.parametrize("size", PROTOCOLS)
def test_the_simulator_plays_the_cones_of_the_sequence(size):
    design, protocol = coronary_design(ProtocolOptions(size=size)), PROTOCOLS[size]
    assert (design.grid, design.inav_grid, design.beats) == (protocol.grid, protocol.inav_grid, protocol.beats)
    imaging, inav = play(protocol, Scanner())
    first_beat = design.imaging.trajectory_per_mm(imaging.sample_times_s, slice(None, None, design.beats))
    np.testing.assert_array_equal(imaging.stated[0], first_beat)
    np.testing.assert_array_equal(inav.stated[0], design.inav.trajectory_per_mm(inav.sample_times_s))
    assert design.dwell_s <= min(design.imaging.nyquist_dwell_s, design.inav.nyquist_dwell_s)


def test_the_defaults_are_the_papers_protocol():
    design = coronary_design(ProtocolOptions())
    assert design.grid.voxel_mm == pytest.approx([1.2] * 3)
    assert design.inav_grid.voxel_mm == pytest.approx([4.4] * 3, abs=0.02)
    assert (design.imaging.count / design.beats, design.samples, design.dwell_s) == (18, 700, 4e-6)


def test_acceleration_and_more_cones_a_beat_each_shorten_the_scan():
    for options in ({"acceleration": 2}, {"cones_per_beat": 36}):
        design = coronary_design(ProtocolOptions(**options))
        assert 305 <= design.beats < 318
        turns = design.imaging.azimuths[:: design.beats] / 720
        assert np.cos(2 * np.pi * np.diff(turns)).min() > 0.85


@pytest.mark.parametrize("system", SYSTEMS)
def test_every_system_has_the_papers_protocol(system):
    design = coronary_design(ProtocolOptions(system=system))
    assert 2.79e-3 < design.imaging.readout_s == design.inav.readout_s < 4e-3
    assert design.samples % 4 == 0


def test_it_tells_the_times_and_draws_a_picture(written):
    path, text = written(**SHORT)
    for pattern in (
        r"TR +5.50 ms", r"cones +99.0 ms, from 550.0 ms", r"iNAV +\d+.\d ms", r"T2 preparation +4\d.\d ms",
        r"scan time +0 min 6 s at 60", "stimulation +not checked", "No scanner has played",
    ):  # fmt: skip
        assert re.search(pattern, text), pattern
    assert np.array(Image.open(path.with_suffix(".png")).convert("L")).std() > 20
    assert "takes 2 heartbeats" in " ".join(written(**SHORT, heart_rate_bpm=90)[1].split())


def test_the_console_may_change_the_trigger_delay_in_format_1_5(written):
    sequence = library_reading(written(**SHORT)[0])
    before_s = sequence.adc_times()[0][-1]
    sequence.apply_soft_delay(TD=0.6)
    sequence.block_cache.clear()
    assert sequence.adc_times()[0][-1] - before_s == pytest.approx(6 * 0.05)


def asc_file(path, limit_share=1.0, band_hz=None):
    lines = []
    for axis in "xyz":
        coil, name = getattr(safe_example_hw(), axis), axis.upper()
        lines += [f"flGSWDTau{name}[{n}] = {getattr(coil, f'tau{n + 1}')}" for n in range(3)]
        lines += [f"flGSWDA{name}[{n}] = {getattr(coil, f'a{n + 1}')}" for n in range(3)]
        lines += [f"flGSWDStimulation{kind}{name} = {limit_share * coil.stim_limit}" for kind in ("Limit", "Threshold")]
        lines += [f"asGPAParameters[0].sGCParameters.flGScaleFactor{name} = {coil.g_scale}"]
    if band_hz:
        lines += [f"aflGCAcousticResonanceFrequency[0] = {band_hz}", "aflGCAcousticResonanceBandwidth[0] = 100"]
    path.write_text("\n".join(lines))
    return path


def test_stimulation_is_at_least_the_librarys_and_over_the_limit_is_refused(written, tmp_path, capsys):
    path, text = written(**SHORT, asc=asc_file(tmp_path / "site.asc", band_hz=3000))
    percent = float(re.search(r"stimulation +(\d+)%", text)[1])
    as_written = 100 * library_reading(path).calculate_pns(safe_example_hw(), [2.0, 2.6], do_plots=False)[1].max()
    assert as_written - 1 < percent < 1.6 * as_written
    assert "resonance, 2950 to 3050 Hz" in text
    assert main(arguments(tmp_path / "a.seq", SHORT | {"asc": asc_file(tmp_path / "b.asc", percent / 110)})) == 2
    assert re.search(r"1[01]\d% of the site's limit for nerve stimulation", capsys.readouterr().err)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tr_ms": 3}, r"150 T/m/s .* a TR needs \d.\d+ ms, and tr_ms is 3"),
        ({"readout_ms": 0.5}, r"40 mT/m and 150 T/m/s, the cones need \d+.\d+ ms"),
        ({"trigger_delay_ms": 50}, r"take 1\d\d.\d ms before the first cone"),
        ({"t2_prep_ms": 3}, "limit of B1, the T2 preparation needs"),
        ({"beats": 2, "cones_per_beat": 4}, "8 cones leave gaps"),
        ({"resolution_mm": 0.4}, "The limits are 8 and 512"),
        ({"resolution_mm": 1.2, "beats": 19}, "over the ADC's limit of 8192"),
        ({"inav_resolution_mm": 5}, "must be coarser"),
        (
            {"resonances": "1000:2000", "resonance_limit": 1},
            r"a tone of \d.\d mT/m at \d+ Hz, in the acoustic resonance",
        ),
        ({"resonances": "700"}, "centre:width"),
        ({"asc": "absent.asc"}, "Cannot read 'absent.asc'"),
        ({"asc": __file__}, "no Siemens .asc file"),
        ({"max_slew": 0}, "max_slew cannot be"),
        ({"flip_degree": 50}, "Did you mean flip_degrees"),
    ],
)
def test_a_protocol_that_cannot_be_played_is_refused_with_its_limit(tmp_path, capsys, changes, message):
    assert main(arguments(tmp_path / "cones.seq", {"size": "tiny"} | changes)) == 2
    assert re.search(message, capsys.readouterr().err)
    assert not list(tmp_path.iterdir())


def test_a_file_is_not_replaced_unasked_and_must_end_in_seq(written, tmp_path, capsys):
    assert main(arguments(written(**SHORT)[0], SHORT)) == 2
    assert main(arguments(tmp_path / "cones.txt", SHORT)) == 2
    assert re.search(r"(?s)--overwrite.*ends in \.seq", capsys.readouterr().err)
