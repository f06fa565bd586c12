"""Fill the report's template. The scan's header and file name never come here, so neither can reach the page."""

import base64
import hashlib
from collections.abc import Sequence
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined, Template
from markupsafe import Markup

from gadgets.export.report.anatomy import Upright
from gadgets.export.report.pictures import heart_pictures, overlays
from gadgets.export.report.viewer import viewer
from gadgets.export.report.wording import flaw_rows, held_out_residuals, in_words, setting_rows, verdict
from gadgets.series import Volume
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import Settings

_PACKAGE = "gadgets.export.report"


def write_report(path: Path, final: Volume, volumes: Sequence[Volume], settings: Settings, journal: Journal) -> None:
    """Write the page for the `final` volume. Any of `volumes` with less motion correction is offered beside it."""
    from gadgets.export.report import charts  # Matplotlib is loaded only once the solve has freed its memory.

    result, upright = final.result, Upright(final.placement)
    breathing = result.breathing
    page = _template().render(
        version=version("nrmc"),
        verdict=verdict(final, settings, journal),
        matrix=final.grid.shape[::-1],
        voxel_mm=final.grid.voxel_mm[::-1].round(2).tolist(),
        tilt_degrees=round(upright.tilt_degrees),
        viewer=viewer(final, volumes, upright),
        motion=result.motion,
        breathing=breathing
        and {
            "heart": heart_pictures(breathing, final, upright) if settings.region == "heart" else [],
            "has_inavs": breathing.mean_inavs is not None and not breathing.self_navigated,
            "beat_noun": breathing.beat_noun,
            "beat_is": "frame" if breathing.continuous else "beat",
            "chart": charts.breathing_chart(breathing, upright, "Heart" if settings.region == "heart" else "Tissue"),
            "beats": len(breathing.bins),
            "bin_sizes": np.bincount(breathing.bins[breathing.bins >= 0]).tolist(),
            "bin_colours": charts.bin_colours(breathing.bins.max() + 1),
            "overlays": overlays(breathing, result.registration, upright),
            "registered": result.registration is not None,
        },
        held_out=held_out_residuals(journal),
        flaws=flaw_rows(journal),
        convergence=charts.convergence_chart(result.residuals) if len(result.residuals) > 1 else None,
        inferred=journal.inferred,
        stage_seconds=journal.stage_seconds,
        settings=setting_rows(settings),
    )
    path.write_text(page, encoding="utf-8", errors="backslashreplace", newline="\n")


@cache
def _template() -> Template:
    environment = Environment(
        loader=PackageLoader(_PACKAGE, "assets"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["in_words"] = in_words
    style, script = ((files(_PACKAGE) / "assets" / name).read_text("utf-8") for name in ("style.css", "viewer.js"))
    script_hash = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode("ascii")
    assets = {"style": Markup(style), "script": Markup(script), "script_hash": script_hash}
    return environment.get_template("page.html", globals=assets)
