import pytest
from input_forms import Form, add_flag, warning_codes

import nrmc
from nrmc_core.runtime.journal import Journal


def end_of(form):
    *_, end = form.messages(journal := Journal())
    assert end.status.undersampled == ("undersampled" in warning_codes(journal))
    return end


@pytest.mark.parametrize(
    ("beats", "flagged", "marked"),
    [(40, [], False), (36, [], False), (20, [], True), (20, [-1], False), (20, range(20), True)],
    ids=["whole", "nearly whole", "half", "half by design", "half, with flag 25 on each beat"],
)
def test_a_scan_that_nothing_ends_is_judged_by_the_kspace_that_it_covers(tiny, beats, flagged, marked):
    form = Form.of(tiny[0])
    form.set("flags", 1 << 22, "inav")
    del form.imaging[beats:], form.inav[beats:]
    add_flag([form.inav[beat][-1] for beat in flagged], 25)
    assert end_of(form).status.undersampled == marked


def test_the_mark_reaches_the_label_and_the_summary(minute, tmp_path):
    form = Form.of(minute)
    del form.imaging[6:], form.inav[6:]
    made = nrmc.reconstruct(nrmc.read_scan(form.write(tmp_path / "scan.h5"), motion="none", iterations=1))
    assert nrmc.save(made, tmp_path / "out").undersampled
    assert b"_undersampled" in (tmp_path / "out/images.h5").read_bytes()
    assert '"undersampled": true' in (tmp_path / "out/summary.json").read_text()
