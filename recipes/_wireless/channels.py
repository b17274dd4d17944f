"""Channels in a user's file, as power gains by receiver and transmitter."""

import math

import numpy as np

from .._io.samples import Samples
from ..errors import InputError, warn

# Real amplitudes are negative half of the time. So many standard deviations more are decibels.
SURE = 4
FAINT = 1e-3  # Below this signal-to-noise ratio the rates come near the solver's tolerance.


def to_power_gains(samples: Samples, *names: str) -> int:
    """Convert the fields that are complex or in decibels, and return the number of links."""
    sizes = {name: samples.fields[name].shape[1] for name in names}
    links = math.isqrt(sizes[names[0]])
    if set(sizes.values()) != {links**2}:
        raise InputError(
            f"{samples.path}: a channel is a square matrix, by receiver and transmitter, "
            f"but the numbers in one sample are {sizes}"
        )
    for name in names:
        samples.fields[name] = gains = _powers(samples, name)
        samples.refuse(name, ~np.isfinite(gains), "is too large a gain")
        own = np.eye(links, dtype=bool).ravel()
        samples.refuse(name, (gains == 0) & own, "is not positive, as a link's own gain must be")
    return links


def warn_if_faint(source: object, best_snr: np.ndarray) -> None:
    """Gains in watts beside the default noise are the usual cause."""
    if (typical := np.median(best_snr)) < FAINT:
        warn(
            f"{source}: the best link's signal-to-noise ratio (SNR) is typically "
            f"{10 * np.log10(typical):.0f} dB, so every rate is near zero. "
            "Is --data.noise in the units of the gains?"
        )


def _powers(samples: Samples, name: str) -> np.ndarray:
    values, units = samples.fields[name], samples.units[name]
    if np.iscomplexobj(values):
        warn(f"{samples.path}: the {name} are complex, so their power gains are abs(h)**2")
        return abs(values) ** 2
    if units == {"db"}:
        return 10 ** (values / 10)
    if "db" in units or "dbm" in units:
        raise InputError(f"{samples.path}: the {name} must all be in dB, or all be plain ratios")
    if 2 * (values < 0).sum() - values.size >= SURE * values.size**0.5:
        warn(f"{samples.path}: the {name} are mostly negative, so are read as dB: 10**(dB/10)")
        return 10 ** (values / 10)
    samples.refuse(
        name,
        values < 0,
        f"is a negative power gain. For decibels, call them {name}_dB or save 10**(dB/10); "
        "for amplitudes, save abs(h)**2",
    )
    return values
