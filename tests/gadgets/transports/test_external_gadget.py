"""The `gadgetron` package running our gadget, against a stand-in for Gadgetron on loopback."""

import json
import logging
import os
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager

import nibabel
import numpy as np
import pytest
from pulseq_scanner import Raw, likeness, save, star
from wire_peers import (
    PATIENCE_S,
    REFINING,
    breathing_scan,
    fields_used,
    final_image,
    joined,
    scan_as_messages,
    undelivered,
    wait_until,
)

from gadgets.cli.app import main
from gadgets.cli.install_gadgetron import SHIPPED_CHAINS
from gadgets.mrd.limits import Limits
from gadgets.mrd.scan_writer import write_scan
from gadgets.mrd.text import parse_xml
from gadgets.mrd.wire import CLOSE, Kind, acquisition_message, read_messages, text_message
from nrmc_core import Grid
from nrmc_core.runtime.journal import logger

SCAN = breathing_scan()
XML, READOUTS = scan_as_messages(SCAN)
DATA = joined(READOUTS)


def configuration(**properties):
    elements = "".join(f'<property name="{name}" value="{value}"/>' for name, value in properties.items())
    return f'<?xml version="1.0"?>\n<configuration>{elements}</configuration>'.encode()


@contextmanager
def in_a_process(arguments, environment, log):
    """As Gadgetron starts it."""
    child = subprocess.Popen([sys.executable, "-m", "gadgetron", *arguments], env=os.environ | environment, stderr=log)
    try:
        yield
        assert child.wait(PATIENCE_S) == 0
    finally:
        child.kill()
        child.wait()


@contextmanager
def in_a_thread(arguments, environment, log):
    """The same entry point, without the seconds that a process takes to load the libraries."""
    from gadgetron.__main__ import main as start

    returned, root_level = [], logging.root.level
    thread = threading.Thread(target=lambda: returned.append(start(arguments)), daemon=True)
    with pytest.MonkeyPatch.context() as patch:
        for name, value in environment.items():
            patch.setenv(name, value)
        patch.setattr(sys, "stderr", log)
        patch.setattr(logger, "propagate", True)  # The gadget changes this and the root's level.
        try:
            thread.start()
            yield
            wait_until(lambda: not thread.is_alive())
        finally:
            logging.root.setLevel(root_level)
    assert returned


@contextmanager
def gadget(folder, config, running=in_a_thread, **environment):
    """The link to the gadget that the shipped chain names, after config and header. The gadget must then end well."""
    execute = parse_xml((SHIPPED_CHAINS / "nrmc_nonrigid.xml").read_bytes(), "chain").find("stream/external/execute")
    with socket.create_server(("127.0.0.1", 0)) as listener, (folder / "log").open("w") as log:
        listener.settimeout(PATIENCE_S)
        arguments = str(listener.getsockname()[1]), execute.get("name"), execute.get("target")
        environment = {"NRMC_SPOOL": str(folder / "spool"), "NRMC_SPOOL_GB": "", "NRMC_CONFIG": ""} | environment
        with running(arguments, environment, log), listener.accept()[0] as link:
            link.settimeout(PATIENCE_S)
            link.sendall(bytes(text_message(Kind.CONFIG_TEXT, config)) + bytes(text_message(Kind.HEADER, XML)))
            yield link


def replies_to_whole_scan(link):
    link.sendall(DATA + bytes(CLOSE))
    return list(read_messages(link.recv, Limits()))


def test_the_gadget_and_the_file_give_the_same_image(tmp_path):
    (tmp_path / "local.xml").write_bytes(configuration(device="cpu", **REFINING))
    config = configuration(image_format="float", image_layout="volume")
    with gadget(tmp_path, config, in_a_process, NRMC_CONFIG=str(tmp_path / "local.xml")) as link:
        *images, _ = replies_to_whole_scan(link)
    preview, final = (message.image() for message in images)
    assert (preview.image_series_index, final.image_series_index) == (2, 1)
    assert final.meta["SequenceDescriptionAdditional"] == "nrmc_nonrigid_unchecked"
    assert (tmp_path / "log").read_text().count("heartbeats received") == 1

    write_scan(tmp_path / "scan.h5", SCAN)
    assert main(["recon", str(tmp_path / "scan.h5"), "-o", str(tmp_path), "--config", str(tmp_path / "local.xml")]) == 0
    assert fields_used(tmp_path) == "refined"
    from_file = nibabel.load(tmp_path / "image.nii.gz").get_fdata().T
    np.testing.assert_allclose(final.data[0], from_file, atol=1e-4 * from_file.max())


def test_a_peer_that_drops_ends_the_gadget_which_keeps_a_partial_result(tmp_path):
    with gadget(tmp_path, configuration(motion="none", iterations=1, inav_iterations=1)) as link:
        link.sendall(DATA[: len(DATA) * 3 // 4])
    (summary,) = undelivered(tmp_path / "spool", "summary.json")
    assert json.loads(summary.read_text())["partial"] is True

    (spooled,) = tmp_path.glob("spool/*.mrd")
    assert main(["recon", str(spooled), "-o", str(tmp_path), "--set", "iterations=2"]) == 0
    recovered = json.loads((tmp_path / "summary.json").read_text())
    assert (recovered["partial"], recovered["motion_applied"], len(recovered["residuals"])) == (True, "none", 2)


@pytest.mark.parametrize(
    ("config", "local", "cause"),
    [
        (configuration(trajectory_file="cones.npy"), "", b"not accepted over the network"),
        (configuration(), "absent.xml", b"Cannot read the chain file"),
    ],
    ids=["in the scan", "at the start"],
)
def test_a_failure_reaches_gadgetron_as_an_error_and_the_data_are_kept(tmp_path, config, local, cause):
    with gadget(tmp_path, config, NRMC_CONFIG=local and str(tmp_path / local)) as link:
        error, _ = replies_to_whole_scan(link)
    assert error.kind is Kind.ERROR
    assert cause in error.text
    (spooled,) = tmp_path.glob("spool/*.mrd")
    assert DATA in spooled.read_bytes()


def test_the_gadget_takes_the_named_sequence_from_its_operators_folder(tmp_path):
    raw = Raw.of(save(star(), tmp_path / "star.seq", FOV=[0.2, 0.2, 0.005]))
    (tmp_path / "local.xml").write_bytes(configuration(sequence_path=tmp_path))
    config = configuration(sequence_name="star", motion="none")
    with gadget(tmp_path, config, NRMC_CONFIG=str(tmp_path / "local.xml")) as link:
        link.sendall(joined([*map(acquisition_message, raw.readouts), CLOSE]))
        image = final_image(read_messages(link.recv, Limits()))
    assert likeness(image, Grid((1, 32, 32), (5, 200, 200))) > 0.98


@pytest.mark.parametrize("cap", ["0", "lots"])
def test_the_environment_caps_the_spool_and_unfinished_scans_are_listed(tmp_path, cap):
    (tmp_path / "spool").mkdir()
    (old := tmp_path / "spool" / "2030Z-old.mrd").touch()
    with gadget(tmp_path, configuration(bins=0), NRMC_SPOOL_GB=cap) as link:
        error, _ = replies_to_whole_scan(link)
    new = set(tmp_path.glob("spool/*")) - {old}
    if cap == "0":
        assert not new
        assert f"nrmc recon {old}" in (tmp_path / "log").read_text()
    else:
        assert b"NRMC_SPOOL_GB cannot be 'lots'" in error.text
        assert DATA in new.pop().read_bytes()
