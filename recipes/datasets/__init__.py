"""The data that comes with the recipes.

`stigler_*.csv`: Stigler's 77 foods and nine requirements, with nutrients given per dollar spent in
1939. From G. J. Stigler, "The Cost of Subsistence", Journal of Farm Economics 27(2), 1945. The
figures are those that Google's OR-Tools tabulates.

`ecg_mitbih_208.npz`: five minutes of record 208, lead MLII, of the MIT-BIH Arrhythmia Database, at
360 Hz: the excerpt that SciPy distributes. It is under the Open Data Commons Attribution License
1.0 (https://opendatacommons.org/licenses/by/1-0/), not under this project's licence. Credit Moody
and Mark, IEEE Eng. Med. Biol. 20(3), 2001, and Goldberger et al., Circulation 101(23), 2000.
"""

from pathlib import Path

import numpy as np


def load_ecg() -> tuple[np.ndarray, float]:
    """The recording in millivolts, and its samples a second."""
    with np.load(Path(__file__).parent / "ecg_mitbih_208.npz") as record:
        return record["counts"] / record["counts_per_mv"], float(record["rate_hz"])
