"""The verdict, and the journal and settings as text that names no file."""

from collections.abc import Mapping
from dataclasses import dataclass

from gadgets.export.paths import without_paths
from gadgets.series import Volume
from nrmc_core.options import AUTO
from nrmc_core.quality.warnings import Severity, row_of
from nrmc_core.runtime.checksums import FILE_SETTINGS
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import SETTINGS, Settings

_APPLIED = {
    "none": "Motion was not corrected.",
    "translation": "Only the heart's translation was corrected.",
    "nonrigid": "Nonrigid motion correction was applied.",
}
_FLAWS = {
    "gradient_delays_us": "Delays of x, y, z in µs",
    "gradient_delays_samples": "Delays of x, y, z in samples",
    "receiver_delays_us_mm": "Receiver's delay times position, in µs mm",
    "receiver_delays_samples_mm": "Receiver's delay times position, in samples mm",
    "girf_delays_us": "Delays in girf_file, in µs",
    "beat_gains": "Gain and phase between beats",
    "outside_signal": "Share of signal from outside",
    "trace_change_mm": "Error of the first trace, in mm",
    "off_resonance_hz": "Off-resonance in Hz",
    "fading": "Share of water lost in a beat",
    "fat_recovery": "Share of fat regained in a beat",
}
_CORRECTIONS = {"demons": "registered fields", "refined": "refined fields"}


@dataclass(frozen=True)
class Verdict:
    level: str
    """It is good, check or bad, and sets the colour of the headline."""
    headline: str
    applied: str
    """A sentence that says which motion correction was applied."""
    warnings: list[tuple[str, str, str]]
    """The code, the message and the advice of each, the most severe first."""


def verdict(final: Volume, settings: Settings, journal: Journal) -> Verdict:
    """Sum up the image's marks and the journal's warnings. Paths are removed, since they may name a patient."""
    by_severity = sorted(journal.warnings, key=lambda each: -row.severity if (row := row_of(each)) else -Severity.CHECK)
    warnings = [
        (each["code"], without_paths(each["message"], settings), row.advice if (row := row_of(each)) else "")
        for each in by_severity
    ]
    if marks := final.status.marks:
        level, headline = "bad", ". ".join(mark.headline for mark in marks)
    elif warnings:
        level, headline = "check", "Check this image"
    else:
        level, headline = "good", "No problems found"
    return Verdict(level, headline, _APPLIED[final.result.motion], warnings)


def flaw_rows(journal: Journal) -> list[tuple[str, str]]:
    """Return the name and the size of each system imperfection that was looked for."""
    return [(name, in_words(journal.inferred[key])) for key, name in _FLAWS.items() if key in journal.inferred]


def held_out_residuals(journal: Journal) -> dict[str, float]:
    """Return the residual on held-out readouts of each motion correction that was tried, by its name."""
    found = journal.inferred.get("held_out_residuals")
    tried = found.items() if isinstance(found, dict) else ()
    return {_CORRECTIONS.get(name) or name: residual for name, residual in tried if residual is not None}


def setting_rows(settings: Settings) -> list[tuple[str, str, bool]]:
    """Return each setting's name, its value, and whether that differs from the default.

    A file's name may be a patient's, so it is withheld.
    """
    rows = []
    for name, setting in SETTINGS.items():
        value = getattr(settings, name)
        if name in FILE_SETTINGS:
            text = "given" if value else "none"
        else:
            text = AUTO if value in ((), AUTO) else f"{in_words(value)} {setting.unit}".strip() or "none"
        rows.append((name, text, value != setting.default))
    return rows


def in_words(value: object) -> str:
    """Write any value that JSON can hold as text for a table, with numbers to four significant digits."""
    if isinstance(value, Mapping):
        return "; ".join(f"{name}: {in_words(each)}" for name, each in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(map(in_words, value)) or "none"
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.4g}" if isinstance(value, float) else str(value)
