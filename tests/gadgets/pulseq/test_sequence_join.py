"""Raw data without a trajectory, and the sequence that made them."""

import json
from dataclasses import replace

import nibabel
import numpy as np
import pypulseq as pp
import pytest
from input_forms import warning_codes
from pulseq_scanner import SYSTEM, Raw, add_line, add_pulse, add_spoke, blobs, likeness, save, star

import nrmc
from gadgets.cli.app import main
from gadgets.mrd.acquisition import LAST_IN_MEASUREMENT, NOISE
from gadgets.pulseq.sequence import read_sequence
from nrmc_core import Grid, InputError
from nrmc_core.quality.warnings import Mark, messages_that_mark
from nrmc_core.simulation import PROTOCOLS

PLANE, BEATS, NOISE_READOUTS, PER_BEAT = [0.2, 0.2, 0.005], 6, 29, 18 + 34


@pytest.fixture(scope="module")
def cones(tmp_path_factory):
    path = tmp_path_factory.mktemp("cones") / "cones.seq"
    assert main(["sequence", "-o", str(path), "--size", "tiny", "--acceleration", "7"]) == 0
    return path, Raw.of(path)


@pytest.fixture(scope="module")
def spokes(tmp_path_factory):
    path = save(star(), tmp_path_factory.mktemp("spokes") / "star.seq", FOV=PLANE)
    return path, Raw.of(path)


def played(folder, sequence, **definitions):
    path = save(sequence, folder / "other.seq", **definitions)
    return path, Raw.of(path)


def per_m(beats, role="imaging"):
    return 1e3 * np.concatenate([getattr(beat, role).trajectory_per_mm[:, ::-1] for beat in beats])


def of_cones(raw, inav=False):
    by_beat = np.reshape(raw.k_per_m[NOISE_READOUTS:], (BEATS, PER_BEAT, -1, 3))
    return by_beat[:, 18:] if inav else by_beat[:, :18]


def assert_cones(raw, beats):
    for role, inav in (("imaging", False), ("inav", True)):
        np.testing.assert_allclose(per_m(beats, role), of_cones(raw, inav)[: len(beats)].reshape(-1, 3), atol=0.01)


def test_the_sequence_gives_trajectory_times_roles_beats_and_both_grids(cones):
    start, beats, end, journal = cones[1].split(cones[0])
    assert (start.grid, start.recon_grid, start.inav_grid) == (
        *[PROTOCOLS["tiny"].grid] * 2,
        PROTOCOLS["tiny"].inav_grid,
    )
    assert start.noise.shape[1] == NOISE_READOUTS * len(cones[1].k_per_m[0])
    assert_cones(cones[1], beats)
    np.testing.assert_allclose([beat.time_s for beat in beats], 1.1 * np.arange(BEATS), atol=0.003)
    np.testing.assert_allclose(beats[2].inav.start_times_s, 5.5e-3 * np.arange(18, PER_BEAT), atol=1e-6)
    assert beats[2].imaging.sample_times_s[1] == pytest.approx(read_sequence(cones[0]).dwell_s[-1])
    assert not (end.status.partial or end.status.undersampled or journal.warnings)


def test_a_converter_that_knows_no_flags_counters_or_clock_will_do(cones):
    raw = cones[1].copy()
    for each in raw.readouts:
        for name in ("flags", "idx", "scan_counter", "acquisition_time_stamp", "physiology_time_stamp"):
            each.head[name] = 0
        each.head["sample_time_us"] = 0
    raw.xml = "<ismrmrdHeader/>"
    start, beats, _, journal = raw.split(cones[0])
    assert_cones(raw, beats)
    assert (len(beats), start.noise is not None, journal.warnings) == (BEATS, True, [])


@pytest.mark.parametrize(("dropped", "marker"), [("NAV|NOISE|SET|Nrmc", "auto"), ("NAV", "set=1")])
def test_without_labels_the_inav_is_what_recurs_and_the_noise_what_precedes_any_pulse(cones, tmp_path, dropped, marker):
    text = cones[0].read_text()
    for word in dropped.split("|"):
        text = text.replace(f" {word}\n", " UNKNOWN\n").replace(f"\n{word}", "\nOther")
    (path := tmp_path / "bare.seq").write_text(text)
    start, beats, _, journal = cones[1].split(path, inav_marker=marker)
    assert (start.grid, start.inav_grid) == (
        PROTOCOLS["tiny"].grid,
        Grid((18 - 2 * (marker != "auto"), 30, 30), start.grid.fov_mm),
    )
    assert_cones(cones[1], beats)
    assert (start.noise is not None, journal.warnings) == (True, [])


def test_the_scanners_own_noise_may_come_first_and_gadgetron_may_take_all_noise(cones):
    path, raw = cones
    own = replace(raw.readouts[0], data=raw.readouts[0].data[:, :100])
    for readouts in ([own, *raw.readouts], raw.readouts[NOISE_READOUTS:]):
        _, beats, end, journal = replace(raw, readouts=readouts).split(path)
        assert_cones(raw, beats)
        assert not (end.status.partial or journal.warnings)


@pytest.mark.parametrize("flagged", [False, True])
def test_a_scan_that_stopped_early_is_partial_and_loses_its_unfinished_inav(cones, flagged):
    raw = cones[1].copy()
    del raw.readouts[NOISE_READOUTS + 4 * PER_BEAT + 25 :]
    raw.readouts[-1].head["flags"] |= LAST_IN_MEASUREMENT * flagged
    _, beats, end, journal = raw.split(cones[0])
    assert_cones(raw, beats[:4])
    assert (end.status.partial, len(beats), beats[4].inav) == (True, 5, None)
    assert ("Yet flag 25" in journal.warnings[0]["message"]) == flagged


def test_readouts_that_were_lost_do_not_shift_the_rest(cones):
    raw = cones[1].copy()
    del raw.readouts[NOISE_READOUTS + PER_BEAT + 3 : NOISE_READOUTS + PER_BEAT + 5]
    _, beats, _, journal = raw.split(cones[0])
    np.testing.assert_allclose(per_m(beats[2:]), of_cones(raw)[2:].reshape(-1, 3), atol=0.01)
    np.testing.assert_allclose(per_m(beats[1:2]), np.delete(of_cones(raw)[1], [3, 4], 0).reshape(-1, 3), atol=0.01)
    assert warning_codes(journal) == ["readouts_lost"]
    for number, each in enumerate(raw.readouts):
        each.head["scan_counter"] = number
    with pytest.raises(InputError, match="has the label LIN 3, and the scan's has 5"):
        raw.split(cones[0])


def test_a_scan_counter_that_skips_is_overruled_by_the_labels(cones):
    raw = cones[1].copy()
    for each in raw.readouts[NOISE_READOUTS + 70 :]:
        each.head["scan_counter"] += 1
    _, beats, _, journal = raw.split(cones[0])
    assert_cones(raw, beats)
    assert not journal.warnings


def test_another_sequence_is_refused_by_signature_length_or_count(spokes, tmp_path):
    path, raw = spokes
    signed = raw.with_parameter("tSequenceVariant", read_sequence(path).sections.true_signature.upper() + r"\SS")
    assert not signed.split(path)[3].warnings
    twin = save(star(reach_per_m=70), tmp_path / "twin.seq", FOV=PLANE)
    with pytest.raises(InputError, match="does not belong to this scan: the header has the signature"):
        signed.split(twin)
    assert signed.split(twin, sequence_match="order")[0].grid.shape == (1, 28, 28)
    with pytest.raises(InputError, match="its readout 1 has 64 samples, and the scan's has 32"):
        raw.split(save(star(samples=64), twin, FOV=PLANE))
    with pytest.raises(InputError, match="it has 25 readouts, and the scan 50"):
        raw.split(save(star(25), twin, FOV=PLANE))
    assert len(raw.split(twin, extra_readouts="leave_out")[1][0].imaging.lengths) == 25
    repeated = per_m(raw.split(twin, extra_readouts="repeat")[1])
    np.testing.assert_array_equal(*np.split(repeated, 2))
    twin.write_text(path.read_text().replace("0.005", "0.006"))
    assert warning_codes(signed.split(twin)[3]) == ["sequence_changed"]


def test_a_long_adc_may_come_in_pieces(spokes, tmp_path):
    halves = [replace(each, data=half) for each in spokes[1].readouts for half in np.split(each.data, 2, axis=1)]
    whole, cut = spokes[1].split(spokes[0])[1][0].imaging, replace(spokes[1], readouts=halves)
    with pytest.raises(InputError, match="trajectory_samples=join"):
        cut.split(spokes[0])
    stated = save(star(), tmp_path / "stated.seq", FOV=PLANE, MaxAdcSegmentLength=16)
    for _, (beat,), *_ in (cut.split(spokes[0], trajectory_samples="join"), cut.split(stated)):
        for name in ("data", "trajectory_per_mm", "sample_times_s"):
            np.testing.assert_array_equal(getattr(beat.imaging, name), getattr(whole, name))


def test_recon_inspect_and_python_give_the_phantom_from_the_two_files(spokes, tmp_path, capsys):
    scan, flags = spokes[1].write(tmp_path / "scan.h5"), ["--sequence", str(spokes[0]), "--motion", "none"]
    assert main(["inspect", scan, *flags]) == 0
    assert "32 x 32 x 1 voxels of 6.25 x 6.25 x 5 mm" in capsys.readouterr().out
    assert main(["recon", scan, *flags, "-o", str(tmp_path), "--dicom"]) == 0
    image = nibabel.load(tmp_path / "image.nii.gz").get_fdata().T
    assert likeness(image, Grid((1, 32, 32), (5, 200, 200))) > 0.98
    assert json.loads((tmp_path / "summary.json").read_text())["warnings"] == []
    assert spokes[0].name not in (tmp_path / "report.html").read_text()
    from_python = nrmc.reconstruct(nrmc.read_scan(scan, sequence_path=spokes[0], motion="none"))
    np.testing.assert_allclose(from_python.image, image, atol=1e-4 * image.max())
    assert main(["recon", scan, "-o", str(tmp_path / "without")]) == 2
    assert "--sequence" in capsys.readouterr().err


def test_a_field_of_view_may_be_in_mm_or_missing_from_a_2d_sequence(spokes, tmp_path):
    start, *_, journal = spokes[1].split(save(star(), tmp_path / "mm.seq", FOV=[200, 200, 5]))
    assert (start.grid, journal.warnings) == (Grid((1, 32, 32), (5, 200, 200)), [])
    start, *_, journal = spokes[1].split(save(star(), tmp_path / "none.seq"))
    assert (start.grid, warning_codes(journal)) == (Grid((1, 32, 32), (1, 200, 200)), ["sequence_fov_assumed"])
    assert spokes[1].split(tmp_path / "none.seq", fov_mm="100,100,3")[0].grid == Grid((1, 16, 16), (3, 100, 100))


@pytest.mark.parametrize("partitions", [range(-3, 4), range(-3, 3)])
def test_a_stack_keeps_its_partitions_and_its_missing_field_of_view_is_asked_for(tmp_path, partitions):
    sequence = pp.Sequence(SYSTEM)
    for number, partition in np.ndindex(8, len(partitions)):
        add_pulse(sequence)
        add_spoke(sequence, number, kz_per_m=10 * partitions[partition])
    path, raw = played(tmp_path, sequence)
    with pytest.raises(InputError, match=r"no usable definition of FOV.*fov_mm"):
        raw.split(path)
    start, beats, _, journal = raw.split(save(sequence, path, FOV=[0.2, 0.2, 0.1]))
    assert (start.grid, journal.warnings) == (Grid((len(partitions), 32, 32), (100, 200, 200)), [])
    np.testing.assert_allclose(per_m(beats), np.concatenate(raw.k_per_m), atol=0.01)
    turned, beats, *_ = raw.split(path, trajectory_columns="slice,-read,phase")
    assert turned.grid == Grid((32, len(partitions), 32), (200, 100, 200))
    np.testing.assert_allclose(per_m(beats)[:, 0], -np.concatenate(raw.k_per_m)[:, 1], atol=0.01)


def test_slices_that_only_their_frequency_tells_apart_are_never_summed(tmp_path):
    sequence = pp.Sequence(SYSTEM)
    for number, offset_m in ((number, offset_m) for number in range(6) for offset_m in (0.01, -0.01)):
        pulse, select, rephase = pp.make_sinc_pulse(
            0.2, duration=1e-3, slice_thickness=5e-3, return_gz=True, system=SYSTEM
        )
        pulse.freq_offset = select.amplitude * offset_m
        sequence.add_block(pulse, select)
        sequence.add_block(rephase)
        add_spoke(sequence, number, kz_per_m=0.4)
    path, raw = played(tmp_path, sequence, FOV=PLANE)
    with pytest.raises(InputError, match=r"mixes several slices.*pick=slice="):
        raw.split(path)
    start, (beat,), *_ = raw.split(path, pick="slice=0")
    np.testing.assert_array_equal(beat.imaging.data, np.hstack([each.data for each in raw.readouts[1::2]]))
    assert (start.grid.shape[0], start.placement.position_mm) == (1, (0, 0, -10))
    assert not beat.imaging.trajectory_per_mm[:, 0].any()


def test_echoes_are_never_summed_but_the_lines_of_one_shot_are(tmp_path):
    echoes, shot = pp.Sequence(SYSTEM), pp.Sequence(SYSTEM)
    add_pulse(shot)
    for number in range(16):
        add_pulse(echoes)
        for echo in range(2):
            add_spoke(echoes, number + echo / 10)
        add_line(shot, (-80, 5 * number - 40, 0), (80, 5 * number - 40, 0))
    path, raw = played(tmp_path, echoes, FOV=PLANE)
    with pytest.raises(InputError, match="mixes several echoes"):
        raw.split(path)
    np.testing.assert_allclose(per_m(raw.split(path, pick="echo=1")[1]), np.concatenate(raw.k_per_m[1::2]), atol=0.01)
    assert len(raw.split(path, sequence_part="all")[1][0].imaging.lengths) == 32
    path, raw = played(tmp_path, shot, FOV=PLANE)
    assert raw.split(path)[0].grid.shape == (1, 16, 32)


def test_a_cartesian_prescan_is_left_out_and_any_other_mixture_is_asked_about(tmp_path):
    sequence = pp.Sequence(SYSTEM)
    sequence.add_block(pp.make_adc(40, dwell=1e-5))
    for number in range(8):
        add_pulse(sequence)
        add_line(sequence, (-20, 5 * number - 20, 0), (20, 5 * number - 20, 0), samples=8, dwell_s=4e-5)
    for number in range(12):
        add_pulse(sequence)
        add_spoke(sequence, number)
    path, raw = played(tmp_path, sequence, FOV=PLANE)
    start, beats, end, journal = raw.split(path)
    np.testing.assert_allclose(per_m(beats), np.concatenate(raw.k_per_m[9:]), atol=0.01)
    assert (start.noise.shape[1], end.status.partial, warning_codes(journal)) == (40, False, ["sequence_part_assumed"])
    add_pulse(sequence)
    add_spoke(sequence, 0, dwell_s=1e-5)
    path, raw = played(tmp_path, sequence, FOV=PLANE)
    with pytest.raises(InputError, match=r"1: 8 Cartesian readouts of 8 samples at 40 us; 2: 12 .* sequence_part"):
        raw.split(path)
    for parts, count in (("2,3", 13), ("all", 21)):
        assert len(raw.split(path, sequence_part=parts)[1][0].imaging.lengths) == count
    with pytest.raises(InputError, match="sequence_part cannot be '4'"):
        raw.split(path, sequence_part=4)
    start, *_, journal = raw.split(path, sequence_part=1)
    assert (start.grid.shape, journal.warnings) == ((1, 8, 8), [])


def test_a_projection_with_the_label_nav_is_no_inav(tmp_path):
    sequence = pp.Sequence(SYSTEM)
    for number in range(36):
        add_pulse(sequence)
        add_spoke(sequence, number * bool(number % 12), pp.make_label("NAV", "SET", number % 12 == 0))
    path, raw = played(tmp_path, sequence, FOV=PLANE)
    start, *_, journal = raw.split(path)
    assert (start.inav_grid, journal.inferred["readouts_left_out"]) == (None, {"flag 24 (phase correction)": 3})


@pytest.mark.parametrize("follows", [False, True])
def test_a_phase_of_the_pulses_that_the_receiver_does_not_follow_is_taken_out(spokes, tmp_path, follows):
    sequence = pp.Sequence(SYSTEM)
    for number in range(50):
        add_pulse(sequence, 10 * (-1) ** number, phase_offset=number**2 % 6)
        add_spoke(sequence, number, phase=(number**2 % 6 + np.pi * (number % 2)) * follows)
    path, raw = played(tmp_path, sequence, FOV=PLANE)
    _, (beat,), _, journal = raw.split(path)
    np.testing.assert_allclose(beat.imaging.data, spokes[1].split(spokes[0])[1][0].imaging.data, atol=2e-3)
    assert ("sequence_phase" in journal.inferred) != follows


def test_a_sequence_and_a_trajectory_file_exclude_each_other(spokes):
    with pytest.raises(InputError, match="Leave one of them out"):
        spokes[1].split(spokes[0], trajectory_file="k.npy")


def test_another_measurement_may_come_first(spokes):
    other, raw = spokes[1].copy(), spokes[1].copy()
    for scan, uid in ((other, 1), (raw, 2)):
        for each in scan.readouts:
            each.head["measurement_uid"] = uid
    other.readouts[0].head["flags"] = NOISE
    start, beats, *_ = replace(raw, readouts=other.readouts[:9] + raw.readouts).split(
        spokes[0], pick="measurement_uid=2"
    )
    np.testing.assert_allclose(per_m(beats), np.concatenate(raw.k_per_m), atol=0.01)
    assert start.noise is not None


def test_another_dwell_time_or_tr_raises_a_doubt_that_a_signature_settles(spokes, tmp_path):
    slower = save(star(dwell_s=6e-5), tmp_path / "slower.seq", FOV=PLANE)
    (warning,) = spokes[1].split(slower)[3].warnings
    assert warning["code"] == "sequence_misfit"
    assert "dwell time of 20 us, and the sequence 60; by the time stamps" in warning["message"]
    signed = spokes[1].with_parameter("Signature", read_sequence(slower).sections.true_signature)
    assert not signed.split(slower)[3].warnings
    ended = spokes[1].copy()
    ended.readouts[-1].head["flags"] = LAST_IN_MEASUREMENT
    with pytest.raises(InputError, match="it has 80 readouts, the scan ends with flag 25 after 50"):
        ended.split(save(star(80, dwell_s=6e-5), slower, FOV=PLANE))


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("first_number", [0, 1])
def test_noise_as_long_as_a_spoke_never_shifts_the_spokes(tmp_path, labelled, first_number):
    sequence = pp.Sequence(SYSTEM)
    for _ in range(4):
        sequence.add_block(pp.make_adc(32, dwell=2e-5), *[pp.make_label("NOISE", "SET", True)] * labelled)
    for number in range(12):
        add_pulse(sequence)
        add_spoke(sequence, number, *[pp.make_label("NOISE", "SET", False)] * labelled)
    path, raw = played(tmp_path, sequence, FOV=PLANE)
    for number, each in enumerate(raw.readouts, first_number):
        each.head["scan_counter"] = number
    flagged = raw.copy().readouts[:4]
    for each in flagged:
        each.head["flags"] = NOISE
    for readouts in (raw.readouts, raw.readouts[4:], flagged[:1] + raw.readouts, flagged + raw.readouts[4:]):
        _, (beat,), end, journal = replace(raw, readouts=readouts).split(path)
        np.testing.assert_array_equal(beat.imaging.data, np.hstack([each.data for each in raw.readouts[4:]]))
        np.testing.assert_allclose(per_m([beat]), np.concatenate(raw.k_per_m[4:]), atol=0.01)
        assert not (end.status.partial or journal.warnings)


def test_averages_of_the_centre_are_no_inav(tmp_path):
    sequence, partitions = pp.Sequence(SYSTEM), [*range(-8, 8), -1, 0, 1, -1, 0, 1]
    for number, partition in ((number, partition) for number in range(5) for partition in partitions):
        add_pulse(sequence)
        add_spoke(sequence, number, kz_per_m=10 * partition)
    path, raw = played(tmp_path, sequence, FOV=[0.2, 0.2, 0.1])
    start, frames, *_ = raw.split(path)
    assert (start.inav_grid, sum(len(frame.imaging.lengths) for frame in frames)) == (None, 5 * len(partitions))


def test_an_endless_beat_is_cut_into_frames_by_the_sequences_own_times(tmp_path):
    sequence = pp.Sequence(SYSTEM)
    sequence.add_block(pp.make_trigger("physio1", duration=1e-3))
    for number in range(30):
        add_pulse(sequence)
        add_spoke(sequence, number)
    path, raw = played(tmp_path, sequence, FOV=PLANE)
    for each in raw.readouts:
        each.head["acquisition_time_stamp"] = 0
    start, frames, *_ = raw.split(path, frame_readouts=10)
    starts_s = read_sequence(path).start_s
    assert start.continuous
    np.testing.assert_allclose([frame.time_s for frame in frames], starts_s[::10] - starts_s[0], atol=1e-6)


def test_an_inav_may_have_readouts_of_several_lengths_and_come_with_a_projection(tmp_path):
    sequence, tips = pp.Sequence(SYSTEM), np.random.default_rng(0).normal(size=(36, 3))
    tips /= np.linalg.norm(tips, axis=1, keepdims=True)
    for beat in range(4):
        sequence.add_block(pp.make_trigger("physio1", duration=1e-3), pp.make_label("NAV", "SET", True))
        lines = [((0, 0, 80), 40), *((40 * tips[n], 16 + 4 * (n % 4)) for n in range(12))]
        for number, (tip, samples) in enumerate(lines + [(80 * each, 32) for each in tips[12 + beat :: 4]]):
            add_pulse(sequence)
            add_line(sequence, -np.array(tip), tip, pp.make_label("NAV", "SET", number < 13), samples=samples)
    path, raw = played(tmp_path, sequence, FOV=[0.2] * 3)
    start, beats, _, journal = raw.split(path)
    assert (start.inav_grid.shape, [len(beat.inav.lengths) for beat in beats]) == ((16, 16, 16), [12] * 4)
    assert journal.inferred["readouts_left_out"] == {"flag 24 (phase correction)": 4}


def test_a_spoke_in_two_adcs_is_one_echo(tmp_path):
    sequence = pp.Sequence(SYSTEM)
    for angle in range(10):
        add_pulse(sequence)
        tip = 80 * np.array([np.cos(angle), np.sin(angle), 0])
        add_line(sequence, -tip, 0 * tip, samples=16)
        add_line(sequence, 0 * tip, tip, samples=16)
    path, raw = played(tmp_path, sequence, FOV=PLANE)
    assert len(raw.split(path)[1][0].imaging.lengths) == 20


@pytest.mark.parametrize("recentres", [False, True])
def test_a_slab_that_is_excited_off_centre_is_imaged_there(tmp_path, recentres):
    sequence = pp.Sequence(SYSTEM)
    pulse, select, rephase = pp.make_sinc_pulse(0.2, duration=1e-3, slice_thickness=0.08, return_gz=True, system=SYSTEM)
    pulse.freq_offset = 0.05 * select.amplitude
    for number, partition in np.ndindex(4, 8):
        sequence.add_block(pulse, select)
        sequence.add_block(rephase)
        add_spoke(sequence, number, kz_per_m=10 * (partition - 4), phase=np.pi * (4 - partition) * recentres)
    path = save(sequence, tmp_path / "slab.seq", FOV=[0.2, 0.2, 0.1])
    start, (beat,), *_ = Raw.of(path, lambda k: blobs(k) * np.exp(-2j * np.pi * 0.05 * k[:, 2])).split(path)
    assert start.placement.position_mm == (0, 0, 50)
    found, expected = beat.imaging.data, blobs(per_m([beat]))
    np.testing.assert_allclose(found * np.exp(1j * np.angle(np.vdot(found, expected))), expected, atol=2e-3)


def test_the_dwell_time_that_siemens_converter_states_raises_no_doubt(spokes):
    raw = spokes[1].copy()
    for each in raw.readouts:
        each.head["sample_time_us"] = 10
    assert warning_codes(raw.split(spokes[0])[3]) == ["sequence_misfit"]
    maker = "<acquisitionSystemInformation><systemVendor>SIEMENS</systemVendor></acquisitionSystemInformation>"
    raw.xml = raw.xml.replace("<encoding>", f"{maker}<encoding>")
    assert "sequence_misfit" not in warning_codes(raw.split(spokes[0])[3])


def under_header(raw, read_mm, phase_mm):
    xml = raw.xml.replace("<x>256</x><y>128</y>", "<x>32</x><y>32</y>")
    return replace(raw, xml=xml.replace("<x>500</x><y>250</y>", f"<x>{read_mm}</x><y>{phase_mm}</y>"))


def test_a_header_with_the_sequences_matrix_and_proportions_gives_the_size(spokes, tmp_path):
    narrower = save(star(reach_per_m=100), tmp_path / "narrower.seq", FOV=[0.16, 0.16, 0.005])
    truthful = under_header(spokes[1], 200, 200)
    assert not truthful.split(spokes[0])[3].warnings
    start, beats, _, journal = truthful.split(narrower)
    assert start.grid == Grid((1, 32, 32), (5, 200, 200))
    np.testing.assert_allclose(per_m(beats), np.concatenate(truthful.k_per_m), atol=0.01)
    assert warning_codes(journal) == ["sequence_rescaled"]
    assert truthful.split(narrower, sequence_match="order")[0].grid.fov_mm == (5, 160, 160)


def test_a_header_with_the_sequences_matrix_but_other_proportions_marks_the_image(spokes):
    start, *_, journal = under_header(spokes[1], 200, 230).split(spokes[0])
    assert start.grid.fov_mm == (5, 200, 200)
    assert messages_that_mark(journal.warnings, Mark.UNRELIABLE)


@pytest.mark.parametrize("runs", [1, 2, 4])
def test_a_repeated_sequence_plays_its_opening_only_first_and_its_closing_only_last(tmp_path, runs):
    sequence = pp.Sequence(SYSTEM)
    for number, once in enumerate([1] * 2 + [0] * 12 + [2] * 3):
        add_pulse(sequence)
        add_spoke(sequence, number, pp.make_label("ONCE", "SET", once))
    path, raw = played(tmp_path, sequence, FOV=PLANE)
    order = [0, 1, *[*range(2, 14)] * runs, 14, 15, 16]
    readouts = [replace(raw.readouts[index], head=raw.readouts[index].head.copy()) for index in order]
    for number, each in enumerate(readouts):
        each.head["scan_counter"], each.head["acquisition_time_stamp"] = number + 1, 0
    _, beats, end, _ = replace(raw, readouts=readouts).split(path, extra_readouts="repeat")
    np.testing.assert_allclose(per_m(beats), np.concatenate([raw.k_per_m[index] for index in order]), atol=0.01)
    assert not end.status.partial


def test_a_sequence_for_ge_opens_with_signal_that_stays_out_of_the_image(tmp_path):
    path, flags = tmp_path / "ge.seq", ["--system", "ge-mr750", "--set", "format=1.5"]
    assert main(["sequence", "-o", str(path), "--size", "tiny", "--acceleration", "7", *flags]) == 0
    raw = Raw.of(path)
    assert abs(raw.readouts[0].data).max() > 1
    start, beats, end, _ = raw.split(path)
    assert (len(beats), end.status.marks) == (BEATS, [])
    assert abs(start.noise).max() < 1e-3


def test_a_sequence_that_shifts_its_own_field_of_view_marks_the_position(tmp_path):
    sequence = star()
    sequence.adc_library.data = {1: (*sequence.adc_library.data[1][:5], 500, *sequence.adc_library.data[1][6:])}
    path, raw = played(tmp_path, sequence, FOV=PLANE)
    *_, end, journal = raw.split(path)
    assert (end.status.check_orientation, warning_codes(journal)) == (True, ["sequence_shifts_view"])


def test_a_cohort_notices_that_its_sequence_has_changed_within_a_folder(tmp_path, capsys):
    (folder := tmp_path / "sequences").mkdir()
    scan = Raw.of(save(star(), folder / "pulseq.seq", FOV=PLANE)).write(tmp_path / "scan.h5")
    batch = ["batch", scan, "-o", str(tmp_path / "cohort"), "--sequence", str(folder), "--motion", "none"]
    assert main(batch) == 0
    save(star(10), folder / "another.seq", FOV=PLANE)
    assert main(batch) == 0
    save(star(reach_per_m=70), folder / "pulseq.seq", FOV=PLANE)
    assert main(batch) == 2
    assert "a sequence that has changed" in capsys.readouterr().out


def test_readouts_that_were_saved_in_another_order_get_the_trajectory_that_they_were_played_with(tmp_path):
    sequence = pp.Sequence(SYSTEM)
    for number in range(48):
        add_pulse(sequence)
        add_spoke(sequence, number)
        sequence.add_block(pp.make_delay(3e-3))
    path, raw = played(tmp_path, sequence, FOV=PLANE)
    by_eights = replace(raw, readouts=[each for first in range(8) for each in raw.readouts[first::8]])
    (expected,), (found,) = (each.split(path, motion="none")[1] for each in (raw, by_eights))
    np.testing.assert_array_equal(found.imaging.data, expected.imaging.data)
