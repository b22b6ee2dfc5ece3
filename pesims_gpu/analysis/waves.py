"""The fitted waves in a microscopist's terms."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..result import Result


def described_waves(result: Result) -> list[dict[str, Any]]:
    """The angle is that of the wave's direction, from x towards y. A frame that lacks the wave has no phase."""
    assert result.fit is not None
    found = []
    for (y, x), modulation, phases in zip(result.fit.waves, result.fit.modulation, result.fit.phases.T, strict=True):
        angle = float(np.degrees(np.arctan2(y, x)))
        degrees = np.degrees(phases if 0 <= angle < 180 else -phases)
        found.append(
            {
                "period_nm": round(result.optics.pixel_size_nm / float(np.hypot(y, x)), 2),
                "angle_deg": round(angle % 180, 2),
                "modulation": round(float(modulation), 3),
                "phases_deg": [None if np.isnan(each) else round(float(each) % 360, 1) for each in degrees],
            }
        )
    return sorted(found, key=lambda each: (round(each["angle_deg"] / 5), -each["period_nm"]))


def in_a_line(wave: dict[str, Any]) -> str:
    phases = ", ".join(f"{each:.0f}" for each in wave["phases_deg"] if each is not None)
    return (
        f"period {wave['period_nm']:.1f} nm at {wave['angle_deg']:.1f} degrees, modulation {wave['modulation']:.2f}, "
        f"phases {phases}"
    )
