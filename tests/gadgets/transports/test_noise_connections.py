from dataclasses import replace

import numpy as np
import pytest
from input_forms import noise_apart, with_counts
from wire_peers import OPENINGS, SCAN, errors, final_image, image_of_file, images, scan_as_messages, serving, talk

from gadgets.mrd.acquisition import DUMMY, NOISE
from gadgets.mrd.noise_scan import NoiseScan, with_other_noise
from gadgets.mrd.wire import CLOSE, Kind, acquisition_message, text_message
from gadgets.transports import noise_store
from gadgets.transports.client import exchange, scan_messages
from gadgets.transports.file import open_scan
from nrmc_core.runtime.journal import Journal

LOUD = replace(SCAN, noise=SCAN.noise * np.float32([[30], [300]]))


def connection(form, config="client"):
    readouts = [acquisition_message(with_counts(each)) for each in form.noise + form.readouts()]
    return [OPENINGS[config][0], text_message(Kind.HEADER, form.xml), *readouts, CLOSE]


@pytest.fixture(scope="module")
def whitened(tmp_path_factory):
    xml, readouts = scan_as_messages(LOUD)
    with serving(tmp_path_factory.mktemp("spool")) as address:
        return final_image(talk(address, [text_message(Kind.HEADER, xml), *readouts, CLOSE]))


@pytest.mark.parametrize("cap_bytes", [1e9, 0])
def test_noise_from_an_earlier_connection_outlasts_the_server_and_is_put_in_the_scans_order(
    tmp_path, whitened, cap_bytes
):
    noise, scan = noise_apart(LOUD, "AB", "BA", (1, 0))
    with serving(tmp_path, cap_bytes=cap_bytes) as address:
        unwhitened = final_image(talk(address, connection(scan)))
        assert talk(address, connection(noise)) == [CLOSE]
    assert all(".finished" in path.suffixes for path in tmp_path.glob("*.mrd"))
    (kept,) = (tmp_path / "noise").iterdir()
    assert b"patient" not in kept.read_bytes()
    with serving(tmp_path, cap_bytes=cap_bytes) as address:
        np.testing.assert_array_equal(final_image(talk(address, connection(scan))), whitened)
    assert not np.allclose(unwhitened, whitened, rtol=0.01)


def test_siemens_prescan_gives_its_noise_to_a_scan_that_is_recovered_from_the_spool(tmp_path, whitened):
    noise, scan = noise_apart(LOUD)
    noise.add_to_header("measurementInformation", "<protocolName>AdjCoilSens</protocolName>")
    noise.imaging, noise.inav = [[replace(each, trajectory=each.trajectory[:, :0]) for each in scan.imaging[0]]], [[]]
    with serving(tmp_path) as address:
        assert talk(address, connection(noise)) == [CLOSE]
        assert images(talk(address, connection(scan)))
    spooled = max(tmp_path.glob("*.mrd"), key=lambda path: path.stat().st_size)
    np.testing.assert_allclose(image_of_file(spooled), whitened, rtol=1e-5)


def test_a_scan_that_breaks_off_after_its_noise_is_still_an_error(tmp_path):
    with serving(tmp_path) as address:
        assert "without a close" in errors(talk(address, connection(noise_apart(LOUD)[0])[:-1], half_close=True))


def test_a_noise_measurement_that_gadgetron_has_kept_for_itself_is_no_error(tmp_path):
    noise = replace(noise_apart(LOUD)[0], noise=[])
    with serving(tmp_path) as address:
        assert talk(address, connection(noise, "link")) == [CLOSE]
        assert "no imaging readouts" in errors(talk(address, connection(noise)))


def test_no_other_noise_is_sent_with_a_scan_whose_own_follows_a_dummy_readout():
    noise, scan = noise_apart(LOUD)
    other, readouts = NoiseScan(noise.noise, [], "another group"), scan.readouts()
    dummy = replace(readouts[0], head=readouts[0].head.copy())
    dummy.head["flags"] = DUMMY
    for own in noise.noise, []:
        sent = with_other_noise([dummy, *own, *readouts], other, [])
        assert sum(each.has_flag(NOISE) for each in sent) == len(noise.noise)


def test_only_the_latest_are_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(noise_store, "MOST_KEPT", 2)
    noise = noise_apart(LOUD)[0]
    with serving(tmp_path) as address:
        for name in (b"a", b"../b", b"c"):
            talk(address, connection(replace(noise, xml=noise.xml.replace(b"patient", name))))
    assert len(list((tmp_path / "noise").iterdir())) == 2


def test_send_takes_the_noise_of_another_group_along(tmp_path, whitened):
    for form, group in zip(noise_apart(LOUD, "AB", "BA", (1, 0)), ("dataset_1", "dataset_2"), strict=True):
        path = form.write(tmp_path / "scan.h5", group)
    with serving(tmp_path / "spool") as address, open_scan(path) as (header, acquisitions):
        reply = exchange(address, scan_messages(header, acquisitions, {}, Journal()))
    np.testing.assert_array_equal(np.concatenate([image.data[0] for image in reply.images]), whitened)
