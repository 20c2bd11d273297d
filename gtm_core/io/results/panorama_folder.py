"""The output folder of a panorama."""

import json
from pathlib import Path
from typing import Any

from gtm_core.io.files import atomic_write
from gtm_core.io.formats.images import write_image
from gtm_core.pipelines.panorama.compositing import composite
from gtm_core.pipelines.panorama.layout import Layout, wave_correct
from gtm_core.settings.groups import StitchParameters

PANORAMA_FILE = "panorama.png"
_CAMERAS_FILE = "cameras.json"


def camera_records(layout: Layout) -> list[dict[str, Any]]:
    return [
        {
            "image": photo.name,
            "focal": layout.focal * photo.half_diagonal,
            "rotation": rotation.tolist(),
            "principal_point": photo.principal_point,
            "distortion": layout.distortion,
        }
        for photo, rotation in layout.rotations.items()
    ]


def save_panorama(
    folder: Path, layout: Layout, skipped: dict[str, str], parameters: StitchParameters
) -> tuple[int, int]:
    """Blends and writes the panorama and its cameras, and returns its width and height."""
    layout = wave_correct(layout)
    picture = composite(layout, parameters.projection, 1e6 * parameters.max_megapixels)
    write_image(folder / PANORAMA_FILE, picture)
    content = {
        "cameras": camera_records(layout),
        "skipped": list(skipped),
        "skipped_because": skipped,
        "focal_observable": layout.focal_observable,
        "projection": parameters.projection,
    }
    with atomic_write(folder / _CAMERAS_FILE) as partial:
        partial.write_text(json.dumps(content, indent=1) + "\n")
    return picture.shape[1], picture.shape[0]
