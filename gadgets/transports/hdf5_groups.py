"""Find the scan and its noise in an HDF5 file that holds several measurements, each in a group of its own."""

import re
from dataclasses import dataclass, replace
from itertools import islice

import h5py

from gadgets.mrd.acquisition import NOISE
from gadgets.mrd.hdf5 import holds_scan, read_acquisitions, read_xml, scan_groups
from gadgets.mrd.header import Header, parse_header
from gadgets.mrd.noise_scan import NoiseScan
from nrmc_core.errors import InputError
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal

_USUAL_GROUP = "dataset"
_OPENING_READOUTS = 2048
"""The readouts at the start of another scan that are searched for noise. It is a judgement that bounds the time."""


@dataclass(frozen=True)
class _Measurement:
    name: str
    group: h5py.Group
    header: Header

    def is_only_noise(self) -> bool:
        try:
            return all(each.has_flag(NOISE) for each in read_acquisitions(self.group))
        except InputError:  # It is refused if it is chosen.
            return False

    def noise(self) -> NoiseScan | None:
        readouts = read_acquisitions(self.group)
        if not self.header.is_adjustment:  # A scan has its noise near its start, and may be long.
            readouts = islice(readouts, _OPENING_READOUTS)
        return NoiseScan.among(readouts, self.header.coil_names, "another group of the file")


def find_scan(file: h5py.File, name: str, journal: Journal) -> tuple[h5py.Group, Header]:
    """Return the group and header of the scan: the group with this `name`, or else the one that is not a prescan.

    If another group holds the scan's noise, it is attached to the header. Raises InputError if there is no clear
    choice.
    """
    if name and not holds_scan(file.get(name)):
        raise InputError(f"{file.filename!r} has no scan in the hdf5_group {name!r:.60}. It has {list(file)!r:.200}.")
    groups = _groups(file, name)
    if len(groups) == 1:
        (group,) = groups.values()
        return group, parse_header(read_xml(group))
    named = name or (_USUAL_GROUP if _USUAL_GROUP in groups else "")
    measurements = _measurements(groups, needed=named)
    scan = next(each for each in measurements if each.name == name) if name else _choose(measurements, file, journal)
    journal.infer("hdf5_group", scan.name)
    return scan.group, replace(scan.header, other_noise=_noise_for(scan, measurements))


def find_noise(file: h5py.File, scan: Header) -> tuple[NoiseScan | None, Header]:
    """Return a file's noise and its header: that of the measurement which the `scan` names, or else the first found.

    If the file has no noise, the result is None and the `scan`'s own header.
    """
    wanted = scan.dependencies.get("noise")
    measurements = sorted(_measurements(_groups(file, ""), ""), key=lambda each: each.header.measurement_id != wanted)
    return next(((noise, each.header) for each in measurements if (noise := each.noise())), (None, scan))


def _groups(file: h5py.File, name: str) -> dict[str, h5py.Group]:
    """Return the groups that hold scans, in natural order, so that `dataset_2` comes before `dataset_10`.

    If `name` lies deeper in the file, the groups beside it are returned in place of those at the top.
    """
    groups = scan_groups(file[name].parent if name and file[name] != file else file)
    groups = {name if name and group == file[name] else key: group for key, group in groups.items()}
    return dict(sorted(groups.items(), key=lambda item: re.sub("[0-9]+", lambda number: number[0].zfill(20), item[0])))


def _measurements(groups: dict[str, h5py.Group], needed: str) -> list[_Measurement]:
    """Parse each group's header. A bad one raises InputError, unless some other group is the `needed` one."""
    measurements = []
    for name, group in groups.items():
        try:
            measurements.append(_Measurement(name, group, parse_header(read_xml(group))))
        except InputError:
            if needed in ("", name):
                raise
    return measurements


def _choose(measurements: list[_Measurement], file: h5py.File, journal: Journal) -> _Measurement:
    """Return the measurement that is neither a prescan nor only noise. Of several, the group `dataset` is taken."""
    headers = [each.header for each in measurements]
    prescans = {named for each in headers for named in each.dependencies.values() if named != each.measurement_id}
    scans = [
        each for each in measurements if each.name == _USUAL_GROUP or each.header.measurement_id not in prescans - {""}
    ]
    scans = [each for each in scans if not each.header.is_adjustment]
    scans = [each for each in scans if not each.is_only_noise()] or measurements
    names = [each.name for each in scans]
    if len(scans) > 1 and _USUAL_GROUP not in names:
        raise InputError(f"{file.filename!r} holds several scans, {names!r:.200}. Choose with --set hdf5_group=NAME.")
    if len(scans) > 1:
        journal.warn(
            Code.SEVERAL_MEASUREMENTS,
            f"The file holds {len(scans)} scans, and the group {_USUAL_GROUP} is taken. "
            "Choose another with hdf5_group.",
        )
    return scans[names.index(_USUAL_GROUP) if _USUAL_GROUP in names else 0]


def _noise_for(scan: _Measurement, measurements: list[_Measurement]) -> NoiseScan | None:
    """Return the noise of the measurement that the scan's header names.

    If the IDs do not decide, the nearest noise from the same coils is taken, with prescans before other scans and
    earlier groups before later ones.
    """
    header, place = scan.header, measurements.index(scan)
    wanted, others = header.dependencies.get("noise"), [*reversed(measurements[:place]), *measurements[place + 1 :]]
    if named := [each for each in others if wanted and each.header.measurement_id == wanted]:
        return _readable_noise(named[0])
    unnamed = [each for each in others if not wanted or each.header.measurement_id in ("", header.measurement_id)]
    for each in sorted(unnamed, key=lambda each: not (each.header.is_adjustment or each.is_only_noise())):
        readouts = noise.for_coils(header.coil_names) if (noise := _readable_noise(each)) else []
        if readouts and header.coils in (None, len(readouts[0].data)):
            return noise
    return None


def _readable_noise(measurement: _Measurement) -> NoiseScan | None:
    try:
        return measurement.noise()
    except InputError:  # A damaged neighbour must not cost the scan.
        return None
