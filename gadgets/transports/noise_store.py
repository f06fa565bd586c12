"""Keep noise measurements that came over connections of their own, for the later scans that name them.

Each is an ISMRMRD v1 stream in the spool's folder `noise`. Its header holds the coils' names, and nothing else.
"""

import hashlib
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

from gadgets.export.destination import Destination
from gadgets.mrd.acquisition import CutOff
from gadgets.mrd.header import Header
from gadgets.mrd.limits import LIMITS
from gadgets.mrd.noise_scan import NoiseScan
from gadgets.mrd.wire import CLOSE, Kind, acquisition_message, read_messages, text_message
from gadgets.transports.stream import ScanStream
from nrmc_core.errors import InputError
from nrmc_core.runtime.journal import SilentJournal

MOST_KEPT = 32
"""The number of measurements that are kept. It is a judgement: a scan names one from its own exam, so few are needed.
"""


@dataclass(frozen=True)
class NoiseStore:
    spool_folder: Path

    def keep(self, measurement_id: str, noise: NoiseScan) -> None:
        """Store the noise in place of any with this ID, and delete the oldest. Raises OSError or InputError."""
        path = self._path(measurement_id)
        for folder in (self.spool_folder, path.parent):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        messages = [text_message(Kind.HEADER, _header_xml(noise)), *map(acquisition_message, noise.readouts), CLOSE]
        with Destination(path.parent, [path.name], overwrite=True).publishing() as scratch:
            (scratch / path.name).write_bytes(b"".join(map(bytes, messages)))
        with suppress(FileNotFoundError):  # Another scan may be removing them too.
            for old in sorted(path.parent.glob("*.mrd"), key=lambda each: each.stat().st_mtime_ns)[:-MOST_KEPT]:
                old.unlink()

    def attach(self, header: Header) -> Header:
        """Return the header with the noise measurement that it names, or unchanged if that is not stored here."""
        if not (measurement_id := header.dependencies.get("noise")):
            return header
        with suppress(OSError, InputError, CutOff), self._path(measurement_id).open("rb") as file:
            stream = ScanStream(read_messages(file.read, LIMITS), SilentJournal())
            if stored := stream.read_header():
                noise = NoiseScan.among(stream.acquisitions(), stored.coil_names, "an earlier connection")
                return replace(header, other_noise=noise)
        return header

    def _path(self, measurement_id: str) -> Path:
        """Return the file for an ID. It is named by a hash: an ID may be any text, and Siemens' holds the patient's."""
        return self.spool_folder / "noise" / f"{hashlib.sha256(measurement_id.encode()).hexdigest()[:32]}.mrd"


def _header_xml(noise: NoiseScan) -> bytes:
    root = Element("ismrmrdHeader", xmlns="http://www.ismrm.org/ISMRMRD")
    system = SubElement(root, "acquisitionSystemInformation")
    for number, name in enumerate(noise.coil_names):
        label = SubElement(system, "coilLabel")
        SubElement(label, "coilNumber").text, SubElement(label, "coilName").text = str(number), name
    return bytes(tostring(root))
