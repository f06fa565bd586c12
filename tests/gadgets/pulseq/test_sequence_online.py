"""A server takes each scan's sequence from its operator's folder."""

from dataclasses import replace

import pytest
from pulseq_scanner import Raw, likeness, save, star
from wire_peers import QUICK, SCAN, WHOLE, errors, final_image, image_of_file, serving, talk

from gadgets.cli.app import main
from gadgets.mrd.wire import CLOSE, Kind, acquisition_message, text_message
from gadgets.pulseq.sequence import read_sequence
from gadgets.transports.stream import parameters_message
from nrmc_core import Grid, InputError

GRID = Grid((1, 32, 32), (5, 200, 200))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Its folder, a scan of `Wanted.seq`, and that file's signature."""
    folder = tmp_path_factory.mktemp("site") / "sequences"
    folder.mkdir()
    (folder / "broken.seq").write_bytes(b"\xff\0")
    for name, reach_per_m in (("a.seq", 50), ("b.seq", 60)):
        save(star(reach_per_m=reach_per_m), folder / name, FOV=[0.2, 0.2, 0.005], Name="twin")
    save(star(reach_per_m=40), folder.parent / "outside.seq", FOV=[0.2, 0.2, 0.005])
    path = save(star(), folder / "Wanted.seq", FOV=[0.2, 0.2, 0.005], Name="golden star")
    return folder, Raw.of(path), read_sequence(path).sections.true_signature


def messages(raw, **parameters):
    opening = [text_message(Kind.CONFIG_NAME, b"default"), text_message(Kind.HEADER, raw.xml.encode())]
    return [*opening, parameters_message(parameters), *map(acquisition_message, raw.readouts), CLOSE]


def test_the_signature_comes_before_the_header_s_names(site):
    folder, raw, signature = site
    named = replace(raw, xml=raw.xml.replace(">pulseq<", ">wanted<"))
    by_path, by_definition = (raw.with_parameter("tFree", name) for name in (r"C:\seq\WANTED.seq", "Golden Star"))
    signed = raw.with_parameter("tFree", "a").with_parameter("tSequenceVariant", signature)
    for scan in (named, by_path, by_definition, signed):
        assert scan.split(folder)[3].inferred["sequence_signature"] == signature
    with pytest.raises(InputError, match="No sequence in the folder has the scan's signature"):
        named.with_parameter("tSequenceVariant", 32 * "a").split(folder)
    with pytest.raises(InputError, match="does not belong"):
        signed.split(folder, sequence_name="a")
    with pytest.raises(InputError, match="2 sequences in the folder have the scan's name"):
        raw.split(folder, sequence_name="twin")


def test_a_server_serves_scans_with_and_without_a_sequence_and_opens_no_path_of_a_peer(site, tmp_path):
    (folder, raw, signature), settings = site, replace(QUICK, sequence_path=str(site[0]), iterations=8)
    outside = str(folder.parent / "outside.seq")
    with serving(tmp_path, settings) as address:
        image = final_image(talk(address, messages(raw.with_parameter("tSequenceVariant", signature))))
        assert likeness(image, GRID) > 0.98
        assert likeness(final_image(talk(address, messages(raw, sequenceName="Wanted"))), GRID) > 0.98
        assert final_image(talk(address, WHOLE)).shape == SCAN.grid.shape
        assert "not accepted over the network" in errors(talk(address, messages(raw, sequence_path=outside)))
        for name in (outside, "../outside"):
            assert "No sequence in the folder has the name" in errors(talk(address, messages(raw, sequence_name=name)))
        assert "set sequence_name" in errors(talk(address, messages(raw.with_parameter("tFree", outside))))
    kept = [path for path in tmp_path.glob("*.mrd") if ".finished" not in path.suffixes]
    assert len(kept) == 4
    assert likeness(image_of_file(kept[0], replace(settings, sequence_name="Wanted")), GRID) > 0.98


def test_a_server_does_not_start_without_its_folder(tmp_path, capsys):
    assert main(["serve", "--port", "0", "--spool", str(tmp_path), "--sequence", str(tmp_path / "absent")]) == 2
    assert "no folder" in capsys.readouterr().err
