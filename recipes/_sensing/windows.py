"""The ECG recipe's examples: windows of a recording, each measured by a few random sums."""

from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import butter, resample_poly, sosfiltfilt

from .._io.samples import Rules, Samples, read_matrix
from ..datasets import load_ecg
from ..errors import InputError, check_positive, warn
from ..examples import Arrays, Examples

RATE, HIGH_PASS = 180, 0.5  # Hz. The filter takes out the drift of the baseline.
SHARES = {"train": 0.7, "validation": 0.1, "test": 0.2}  # of a recording, in this order in time
MOST_WINDOWS = 50_000  # A long recording's windows overlap less, to be no more than this.
SHORTEST = 8


class Data(Examples):
    def __init__(
        self,
        recording: Path | None = None,
        rate: float | None = None,
        window: int = 64,
        measurements: int = 20,
        noise: float = 0.02,
        matrix: Path | None = None,
        **common: Any,
    ) -> None:
        """Windows of a signal, and their measurements.

        Args:
            recording: One column of your own signal, in place of the MIT-BIH ECG.
            rate: Its samples a second. It is resampled to 180.
            window: The samples in a window.
            measurements: How many sums, with random signs, measure a window.
            noise: The standard deviation of a measurement's noise, in the signal's unit (mV).
            matrix: Your own sensing matrix, with a row for each measurement.
        """
        super().__init__(**common)
        check_positive("data", window=window, measurements=measurements, noise=noise)
        if (recording is None) != (rate is None) or (recording and self.files["train"]):
            raise InputError("give --data.recording with its --data.rate, or else --data.train")
        self.recording, self.rate, self.window, self.noise = recording, rate, window, noise
        self.measurements, self.is_given = measurements, matrix is not None
        self.matrix = np.empty(0) if matrix is None else read_matrix(matrix, "matrix")
        m, n = self.matrix.shape if self.is_given else (0, 0)
        self.load({"measurements": m, "signals": n})
        if self.matrix.shape[1] < SHORTEST:
            raise InputError(f"a window needs at least {SHORTEST} samples")
        if not self.matrix.any() or not all(s["signals"].any() for s in self.sets.values()):
            raise InputError("the matrix, or every signal of a set, is zero")
        self.instance["matrix"] = self.matrix.tolist()

    def rules(self) -> Rules:
        return Rules(optional=["measurements"], unused=["matrix"])

    def clean(self, samples: Samples) -> Samples:
        if "measurements" not in samples.fields:
            samples.fields = self.measure(samples.fields["signals"])
        elif not self.is_given:
            raise InputError(f"{samples.path} has measurements: give their matrix in --data.matrix")
        return super().clean(samples)

    def measure(self, signals: np.ndarray) -> Arrays:
        if not self.matrix.size:
            signs = self.random.choice([-1, 1], (self.measurements, signals.shape[1]))
            self.matrix = signs / self.measurements**0.5
        measurements = self.random.normal(signals @ self.matrix.T, self.noise)
        return {"measurements": measurements, "signals": signals}

    def simulate_sets(self) -> dict[str, Arrays]:
        """The recording is cut before it is filtered, so that no set sees any of another."""
        signal, rate = self.read_recording()
        window = self.matrix.shape[1] if self.is_given else self.window
        cuts = (np.cumsum(list(SHARES.values()))[:-1] * len(signal)).round().astype(int)
        sets = {}
        for name, part in zip(SHARES, np.split(signal, cuts), strict=True):
            if len(part) * RATE / rate < 2 * max(window, SHORTEST):
                raise InputError(f"the recording is too short for a {name} set of two windows")
            part = _resample_and_filter(part, rate)
            # Test windows do not overlap, so that each counts as a sample of its own.
            least = {"train": 1, "validation": window // 4 + 1, "test": window}[name]
            stride = max(least, len(part) // MOST_WINDOWS + 1)
            sets[name] = self.measure(sliding_window_view(part, window)[::stride].copy())
        return sets

    def read_recording(self) -> tuple[np.ndarray, float]:
        if self.recording is None or self.rate is None:
            return load_ecg()
        check_positive("data", rate=self.rate)
        signal = read_matrix(self.recording, "signal")
        if signal.shape[1] == 2 and (np.diff(signal[:, 0]) > 0).all():
            warn(f"{self.recording}: its first column only rises, so it is left out as the time")
            signal = signal[:, 1:]
        if min(signal.shape) > 1:
            raise InputError(
                f"{self.recording} has the shape {signal.shape}: give it one lead only"
            )
        return signal.ravel(), self.rate


def _resample_and_filter(signal: np.ndarray, rate: float) -> np.ndarray:
    ratio = Fraction(RATE / rate).limit_denominator(1000)
    signal = resample_poly(signal, ratio.numerator, ratio.denominator, padtype="line")
    return sosfiltfilt(butter(2, HIGH_PASS, "highpass", fs=RATE, output="sos"), signal)
