"""The errors and warnings of a layer, and how their messages name samples."""

import warnings
from collections.abc import Callable, Mapping, Sequence

from torch import Tensor

from optlayers._support.torch_internals import as_list
from optlayers.solution import Solution, Status

SAMPLES_NAMED = 8  # a message counts the rest
WARNINGS_REMEMBERED = 256


class SolveError(RuntimeError):
    """Some samples of a call have no solution.

    Attributes:
        solution: What `solve` gives for the same call, without its graph.
    """

    # The default lets a DataLoader raise a worker's error again, from its message alone.
    def __init__(self, message: str, solution: Solution | None = None) -> None:
        super().__init__(message)
        self.solution = solution


class SampleWarning(RuntimeWarning):
    def __init__(self, message: str, samples: Sequence[int] = ()) -> None:
        super().__init__(message)
        self.samples = list(samples)


class SolveWarning(SampleWarning):
    """Some samples of a call have no solution, or only a rough one, and the call went on.

    Attributes:
        samples: Their places in the flattened batch.
    """


class GradientWarning(SampleWarning):
    """The derivative of some samples cannot be trusted.

    Attributes:
        samples: Their places in the flattened batch.
    """


def check_on_failure(on_failure: str) -> None:
    if on_failure not in ("raise", "mask"):
        raise ValueError(f"on_failure must be 'raise' or 'mask', not {on_failure!r}.")


_shown: dict = {}


def warn(kind: type[SampleWarning], message: str, chosen: Tensor) -> None:
    """Warn of the samples in a mask."""
    # Python remembers every message that it has shown, and ours differ from call to call: over a
    # long run that is a leak, so they go in a registry of our own.
    if len(_shown) > WARNINGS_REMEMBERED:
        _shown.clear()
    warning = kind(message, as_list(chosen.flatten().nonzero().flatten()))
    warnings.warn_explicit(warning, kind, "optlayers", 0, "optlayers", _shown)


def name_samples(chosen: Tensor, batch_shape: Sequence[int]) -> str:
    """Words such as "samples 1, 4" for a mask with one entry a sample."""
    if not batch_shape:
        return "the sample"
    places = chosen.reshape(tuple(batch_shape)).nonzero()
    names = [str(tuple(at) if len(at) > 1 else at[0]) for at in as_list(places[:SAMPLES_NAMED])]
    rest = f" and {len(places) - len(names)} more" if len(places) > len(names) else ""
    return f"sample{'s' * (len(places) > 1)} {', '.join(names)}{rest}"


def describe_failures(status: Tensor, failed: Tensor, reasons: Mapping[Status, str]) -> str:
    """A line for each kind of failure. The statuses and the mask have the batch's shape."""
    lines = [f"{int(failed.sum())} of {failed.numel()} samples could not be solved."]
    for kind, reason in reasons.items():
        if (chosen := failed & (status == kind)).any():
            lines.append(f"  {kind.name}, {name_samples(chosen, status.shape)}: {reason}.")
    return "\n".join(lines)


def raise_or_warn(
    message: str, failed: Tensor, masks: bool, solution: Callable[[], Solution]
) -> None:
    """Apply the failure policy. `solution` gives what the error carries, without a graph."""
    if not masks:
        advice = 'To go on without them, use on_failure="mask" or layer.solve.'
        raise SolveError(f"{message}\n{advice}", solution())
    warn(SolveWarning, f"{message}\nThey give zeros and a zero gradient.", failed)
