"""Pulseq files of every format, against k-space that is known by hand or from `pypulseq`."""

import hashlib

import numpy as np
import pypulseq as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pulseq_scanner import SYSTEM, Raw, add_line, add_pulse, save, star

from gadgets.mrd.header import parse_header
from gadgets.pulseq.plan import Plan
from gadgets.pulseq.sequence import read_sequence
from nrmc_core import InputError, Journal, Settings

# A pulse, then 4 samples of 10 us while x has 1000, 2000, 3000 and 4000 Hz/m. The steps pack to as many numbers.
OLD = """[VERSION]
major 1
minor 2
revision 1

[DEFINITIONS]
Name an old one
FOV 220 220 1

[BLOCKS]
1 0 1 0 0 0 0
2 1 0 1 2 0 1
3 0 0 0 2 0 1

[RF]
1 100 1 2 0 0 0

[GRADIENTS]
1 4000 3 0

[TRAP]
2 1000 0 40 0 0

[ADC]
1 4 10000 0 0 0

[DELAYS]
1 500

[SHAPES]
shape_id 1
num_samples 100
1
0
0
97

shape_id 2
num_samples 100
0
0
98

shape_id 3
num_samples 4
0.25
0.25
1
0.25000001
"""
# A quarter turn about z, of an oversampled ramp on x and a late trapezoid on y.
NEW = """[VERSION]
major 1
minor 5
revision 1post1
[DEFINITIONS]
BlockDurationRaster 2e-05
GradientRasterTime 2e-05
RadiofrequencyRasterTime 1e-06
RequiredExtensions ROTATIONS
[BLOCKS]
1 5 1 0 0 0 0 3
2 3 0 1 2 0 1 1
3 3 0 0 0 0 1 4
[RF]
1 100 1 0 0 50 0 0 0 0 0 e
[GRADIENTS]
1 6000 0 6000 2 -1 0
[TRAP]
2 1000 0 40 0 20
[ADC]
1 3 20000 0 0 0 0 0 0
[EXTENSIONS]
1 1 1 2
2 7 1 0
3 2 1 5
4 3 1 0
5 2 2 0
extension ROTATIONS 1
1 0.707107 0 0 0.707107
extension LABELSET 2
1 5 LIN
2 1 NEWLABEL
extension LABELINC 3
1 2 LIN
extension FUTURE 7
1 anything at all
[SHAPES]
shape_id 1
num_samples 2
1
1
shape_id 2
num_samples 5
0.1666667
0.3333333
0.5
0.6666667
0.8333333
"""


def read_text(folder, text):
    (path := folder / "text.seq").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_sequence(path)


def trajectories(sequence):
    return [sequence.trajectory_per_m(each) for each in range(len(sequence))]


def test_format_1_2_has_delays_and_shapes_that_are_always_packed(tmp_path):
    sequence = read_text(tmp_path, OLD)
    first, second = trajectories(sequence)
    np.testing.assert_allclose(first[:, 0], [0.005, 0.02, 0.045, 0.08], atol=1e-6)
    np.testing.assert_allclose(first[:, 1], [0.005, 0.015, 0.025, 0.035], atol=1e-6)
    np.testing.assert_allclose(second[0], [0.1, 0.045, 0], atol=1e-6)
    np.testing.assert_allclose(sequence.start_s, [100e-6, 600e-6])
    assert sequence.sections.definitions["Name"] == "an old one"


def test_format_1_5_1_has_rotations_oversampling_its_own_rasters_and_lasting_labels(tmp_path):
    sequence = read_text(tmp_path, NEW)
    times_s = np.array([10e-6, 30e-6, 50e-6])
    x, y = 1e8 / 2 * times_s**2, 1000 * np.maximum(times_s - 20e-6, 0)
    np.testing.assert_allclose(sequence.trajectory_per_m(0), np.column_stack([-y, x, 0 * x]), atol=1e-6)
    assert {name: values.tolist() for name, values in sequence.labels.items()} == {"LIN": [5, 7]}


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", " \n# caf\xe9\n\t").encode("latin-1"),
    ],
    ids=["Windows", "byte-order mark", "UTF-16", "comments and blanks"],
)
def test_the_text_may_be_saved_in_other_ways(tmp_path, saved):
    np.testing.assert_array_equal(trajectories(read_text(tmp_path, saved(NEW))), trajectories(read_text(tmp_path, NEW)))


@pytest.mark.parametrize(("more", "line_end"), [("", "\n"), ("\n", "\n"), ("", "\r\n")])
def test_a_signature_holds_as_each_writer_makes_it_until_the_text_changes(tmp_path, more, line_end):
    signature = hashlib.md5((OLD + more).replace("\n", line_end).encode()).hexdigest()
    signed = f"{OLD}\n[SIGNATURE]\nType md5\nHash {signature.upper()}\n"
    assert read_text(tmp_path, signed).sections.true_signature == signature
    changed = read_text(tmp_path, signed.replace("4000", "4001")).sections
    assert changed.stated_signature == signature != changed.true_signature


@pytest.mark.parametrize("old", [False, True])
def test_spokes_agree_with_the_library(tmp_path, old):
    star(7).write(str(path := tmp_path / "star.seq"), v141_compat=old)
    np.testing.assert_allclose(trajectories(read_sequence(path)), Raw.of(path).k_per_m, atol=1e-3)


@pytest.mark.parametrize("old", [False, True])
def test_a_weak_refocusing_pulse_and_a_strong_saturation_are_known_for_what_they_are(tmp_path, old):
    sequence, crusher = pp.Sequence(SYSTEM), pp.make_trapezoid("z", area=500, system=SYSTEM)
    for height in (-20, 20):
        add_pulse(sequence, 110, "saturation", freq_offset=-220)
        sequence.add_block(crusher)
        add_pulse(sequence, 90, phase_offset=np.pi / 2)
        for _ in range(2):
            sequence.add_block(crusher)
            add_pulse(sequence, 60, "refocusing")
            sequence.add_block(crusher)
            add_line(sequence, (-80, height, 0), (80, height, 0))
    sequence.write(str(path := tmp_path / "echoes.seq"), v141_compat=old)
    found = read_sequence(path)
    np.testing.assert_allclose(found.outline_per_m[:, 4], [(0, y, 0) for y in (-20, -20, 20, 20)], atol=0.01)
    np.testing.assert_allclose(np.exp(1j * found.phase), 1j, atol=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no Pulseq file"),
        ("\x01pulseq\x02", "binary form"),
        (NEW.replace("minor 5", "minor 6"), "format 1.6, and only 1.2 to 1.5"),
        (NEW.replace("minor 5", "minor 4"), r"\[GRADIENTS\] has 7 columns"),
        (NEW.replace("Extensions ROTATIONS", "Extensions FUTURE"), "requires the extension 'FUTURE'"),
        (NEW.replace("GradientRasterTime", "Other"), "definition of GradientRasterTime"),
        (NEW.replace("5 2 2 0", "5 2 2 3"), "runs in a circle"),
        (NEW.replace("0.707107 0 0", "0 0 0"), "unit quaternions"),
        (NEW.replace("2 3 0 1 2 0 1 1", "2 3 0 9 2 0 1 1"), "gradient 9, which it lacks"),
        (NEW.replace("1 6000", "1 nan"), "not finite"),
        (NEW[:-20], "shape 2 does not hold the 5 samples"),
        (NEW[: NEW.index("shape_id 2")], "shape 2, which it lacks"),
        (NEW.replace("num_samples 5", "num_samples 999999999999"), "over the limit"),
        (NEW.replace("1 3 20000", "1 3000000 20000"), "An ADC has 3000000 samples"),
        (OLD.replace("\n97\n", "\n1e14\n"), "shape 1 does not hold"),
        (OLD.replace("2 0 1\n", "2 0 0\n"), "no ADC"),
    ],
    ids=lambda value: value if len(value) < 50 else "",
)
def test_a_file_that_cannot_be_read_is_refused_with_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=f"Cannot read the sequence .*{message}"):
        read_text(tmp_path, text)


@pytest.fixture(scope="module")
def texts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("texts")
    return folder, [OLD, NEW, save(star(5), folder / "star.seq", FOV=[0.2, 0.2, 0.005]).read_text()]


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.data())
def test_no_damage_gives_anything_but_a_plan_or_a_refusal(texts, data):
    words = data.draw(st.sampled_from(texts[1])).replace("\n", " \n ").split(" ")
    place = data.draw(st.sampled_from([index for index, word in enumerate(words) if word[:1].isdigit()]))
    words[place] = data.draw(st.sampled_from(["", "0", "-1", "2", "0.5", "1e14", "1e-300", "x", "\n"]))
    try:
        plan = Plan(read_text(texts[0], " ".join(words)), parse_header(b"<ismrmrdHeader/>"), Settings(), Journal())
    except InputError as error:
        assert str(error).endswith(".")
    else:
        assert np.isfinite(plan.sequence.trajectory_per_m(plan.last_used)).all()
        assert min(plan.grids[0].shape) >= 1


def test_offsets_in_ppm_turn_the_phase_but_do_not_move_the_slice(tmp_path):
    sequence = pp.Sequence(SYSTEM)
    add_pulse(sequence, freq_offset=100, freq_ppm=2, phase_offset=0.5, phase_ppm=0.01)
    sequence.add_block(pp.make_adc(32, dwell=2e-5, phase_offset=0.1, phase_ppm=0.002))
    path = save(sequence, tmp_path / "ppm.seq")
    read = read_sequence(path, resonance_hz=64e6)
    assert read.echoes.slice_hz[0] == pytest.approx(100)
    assert read.phase[0] == pytest.approx(0.5 + 0.64 + 2 * np.pi * 228 * 1e-4 - 0.1 - 0.128)
    with pytest.raises(InputError, match="offsets in ppm, and the scan's header states no H1"):
        read_sequence(path)
