import re

import pytest
from input_forms import GRID, INAV_GRID, Form, assert_same_beats, plain_scan, warning_codes

from nrmc_core.data.scan import Grid
from nrmc_core.errors import InputError
from nrmc_core.runtime.journal import Journal

SCAN = plain_scan()
IMAGING_GRID = {"matrix": "48x40x16", "fov_mm": "120,100,64"}


def under_placeholder(matrix):
    form = Form.of(SCAN)
    form.xml = re.sub(rb"</encoding>.*</encoding>", b"</encoding>", form.xml, flags=re.DOTALL).replace(
        b"other", b"cartesian"
    )
    form.resize("matrixSize", matrix)
    form.resize("matrixSize", (64, 128, 1), 1)
    form.resize("fieldOfView_mm", (600, 300, 5))
    form.set("encoding_space_ref", 0)
    return form


@pytest.mark.parametrize(("size", "codes"), [(15.9996, []), (16.0004, []), (15.7, ["header_misfit"])])
def test_a_matrix_is_rounded_and_warns_unless_it_was_nearly_whole(size, codes):
    form = Form.of(SCAN)
    form.resize("matrixSize", (48, 40, size))
    scan, journal = form.split()
    assert_same_beats(scan, SCAN)
    assert warning_codes(journal) == codes


@pytest.mark.parametrize("matrix", [(128, 64, 1), (128, 64, 2), (0, 0, 0), (8192, 64, 1)])
def test_a_placeholder_header_is_refused_and_the_settings_give_both_grids(matrix):
    form = under_placeholder(matrix)
    with pytest.raises(InputError, match=r"--set matrix=.* --set fov_mm="):
        form.split()
    scan, journal = form.split(**IMAGING_GRID, inav_matrix=INAV_GRID.shape[::-1])
    assert_same_beats(scan, SCAN)
    assert not journal.warnings


def test_with_a_physical_unit_the_inav_needs_no_setting():
    form = under_placeholder((128, 64, 2))
    form.scale(1000 / GRID.voxel_mm, "imaging")
    form.scale(1000 / INAV_GRID.voxel_mm, "inav")
    assert_same_beats(form.split(**IMAGING_GRID)[0], SCAN)


def test_the_image_has_the_given_grid_unless_its_own_is_given_too():
    form = under_placeholder((128, 64, 2))
    assert next(form.messages(Journal(), **IMAGING_GRID)).recon_grid == GRID
    start = next(form.messages(Journal(), **IMAGING_GRID, recon_matrix="24,40,16", recon_fov_mm="60,100,64"))
    assert (start.grid, start.recon_grid) == (GRID, Grid((16, 40, 24), (64, 100, 60)))


@pytest.mark.parametrize(
    ("change", "sign"),
    [
        (lambda form: form.resize("matrixSize", (192, 160, 64)), "times too far apart"),
        (lambda form: form.resize("matrixSize", (69, 40, 16)), "counted samples"),
        (lambda form: form.resize("matrixSize", (48, 40, 1), 1), "recon space has one slice"),
        (lambda form: [form.resize("fieldOfView_mm", (12, 10, 6.4), nth) for nth in range(4)], "12 mm suggests"),
        (lambda form: setattr(form, "xml", form.xml.replace(b"other", b"cartesian")), "it says cartesian"),
    ],
)
def test_a_header_that_any_relative_unit_would_fit_is_doubted_by_other_signs(change, sign):
    change(form := Form.of(SCAN))
    (warning,) = form.split(motion="none")[1].warnings
    assert warning["code"] == "header_misfit"
    assert sign in warning["message"]


@pytest.mark.parametrize(("stated", "codes"), [("1.9999", []), ("8", ["header_coils"])])
def test_the_count_of_coils_is_checked(stated, codes):
    form = Form.of(SCAN)
    form.xml = form.xml.replace(b"Channels>2", b"Channels>" + stated.encode())
    assert warning_codes(form.split()[1]) == codes


@pytest.mark.parametrize(("units", "scale"), [("normalised", 1), ("cycles_per_fov", GRID.shape)])
def test_a_short_trajectory_gets_a_proposal_that_works(units, scale):
    form = Form.of(plain_scan(GRID, None))
    form.scale(scale)
    form.scale(0.6)
    with pytest.raises(InputError, match=rf"Read as {units} it reaches \d\d% .* resolves 4\.\d+ mm") as refusal:
        form.split(motion="none")
    proposed = dict(re.findall(r"--set (trajectory_\w+)=(\w+)", str(refusal.value).partition(";")[0]))
    assert warning_codes(form.split(motion="none", **proposed)[1]) == ["trajectory_misfit"]
