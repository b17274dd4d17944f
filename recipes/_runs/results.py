"""The end of a run: print, draw and write how the model and its rivals did on the test set."""

import json
import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from torch import Tensor

from ..examples import Batch, count
from ..recipe import Recipe
from .comparison import Outcome, verdict
from .folder import METRICS, Run
from .plots import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, figure, print_table


def color(policy: str) -> str:
    if policy in ("two_stage", "gaussian_mixture", "penalty_network"):
        return ORANGE
    if policy in ("best", "best_known", "thirty_convex_steps", "total_variation"):
        return GREEN
    if policy in ("plug_in", "log_prices", "kernel_ridge", "learned_admm_steps"):
        return PURPLE
    if policy in ("wmmse", "last_prices"):
        return RED
    return BLUE if policy == "learned" else GREY


def beside_distribution(
    canvas: SubFigure, model: Recipe, test: Batch, decisions: dict[str, Tensor]
) -> Axes:
    """Axes to draw on, beside the distribution of each method's scores if there are several."""
    if count(test) == 1:
        return canvas.subplots()
    axes, other = canvas.subplots(1, 2)
    scores = {name: model.score(chosen, test).numpy() for name, chosen in decisions.items()}
    for name, values in scores.items():
        axes.ecdf(values, color=color(name), label=name.replace("_", " "))
    if (most := max(np.quantile(values, 0.7) for values in scores.values())) > 0:
        axes.set_xlim(-0.02 * most, most)
    axes.set(title="Sample by sample", xlabel=model.score_name, ylabel="share of samples with less")
    axes.legend(loc="lower right")
    return other


def report(
    model: Recipe, test: Batch, outcomes: dict[str, Outcome], run: Run, before: float
) -> None:
    facts, sentence = model.facts(test), verdict(model, outcomes)
    notes = [f"{name.replace('_', ' ').capitalize()}: {value:.7g}" for name, value in facts.items()]
    _draw(model, test, outcomes, run, notes, sentence)
    _save_test_set(model, test, run)

    def column(field: str) -> dict[str, float]:
        return {name: getattr(outcome, field) for name, outcome in outcomes.items()}

    metrics = {
        "scores": column("score"),
        "standard_errors": column("error"),
        "lead_of_learned": column("lead"),
        "paired_standard_errors": column("paired_error"),
        "cpu_milliseconds_a_decision": column("milliseconds"),
        **{
            fault: {name: outcome.faults[fault] for name, outcome in outcomes.items()}
            for fault in outcomes["learned"].faults
        },
        "verdict": sentence,
        "before_training": before,
        "validation": [(step, model.shown(score)) for step, score in model.history],
        **facts,
    }
    run.write(METRICS, json.dumps(metrics, indent=2) + "\n")

    print(f"Held-out {model.score_name} after training: {outcomes['learned'].score:.4g}")
    print(*notes, "", sep="\n")
    _print_outcomes(model, outcomes)
    print(textwrap.fill(sentence, 100), f"The results are in {run.folder}", sep="\n")


def _print_outcomes(model: Recipe, outcomes: dict[str, Outcome]) -> None:
    header = ["method", model.score_name, "lead of learned (paired)", "CPU ms a decision"]
    header += [fault.replace("_", " ") for fault in outcomes["learned"].faults]
    rows = [
        [
            name,
            f"{o.score:#.4g} +/- {o.error:.2g}",
            "" if name == "learned" else f"{o.lead:+.3g} +/- {o.paired_error:.2g}",
            f"{o.milliseconds:.2g}",
            *(f"{share:.1%}" for share in o.faults.values()),
        ]
        for name, o in outcomes.items()
    ]
    print_table(header, rows)


def _save_test_set(model: Recipe, test: Batch, run: Run) -> None:
    """In the units and the order of columns in which `predict` reads an array."""
    arrays = {name: test[name].numpy() for name in model.layout if test[name].numel()}
    for name, order in model.array_order.items():
        if name in arrays:
            arrays[name] = arrays[name][:, [model.layout[name].index(label) for label in order]]
    np.savez(run.folder / "test.npz", allow_pickle=False, **arrays)


def _draw(
    model: Recipe,
    test: Batch,
    outcomes: dict[str, Outcome],
    run: Run,
    notes: list[str],
    sentence: str,
) -> None:
    trained = len(model.history) > 1
    title = "\n".join([model.title, *([] if trained else notes)])
    with figure(run.folder, title, size=(13, 9 if trained else 6)) as canvas:
        parts = canvas.subfigures(2 if trained else 1, 1, hspace=0.04, squeeze=False)[:, 0]
        if trained:
            curve, scores = parts[0].subplots(1, 2)
            _draw_history(curve, model)
            _draw_scores(scores, outcomes)
            better = "higher" if model.higher_is_better else "lower"
            scores.set_title(f"Test set of {count(test)}, with paired standard errors")
            scores.set_xlabel(f"{model.score_name} ({better} is better)")
            canvas.supxlabel(textwrap.fill(sentence, 140), fontsize=11)
        model.draw(parts[-1], test, {name: o.decisions for name, o in outcomes.items()})


def _draw_history(axes: Axes, model: Recipe) -> None:
    steps, scores = np.array(model.history).T
    best, scores = scores.argmin(), np.array([model.shown(score) for score in scores])
    if scores.min() > 0 and scores.max() > 100 * scores.min():
        axes.set_yscale("log")
    axes.plot(steps, scores, color=BLUE)
    axes.plot(steps[best], scores[best], "o", color=BLUE, markersize=8)
    axes.annotate("kept", (steps[best], scores[best]), (-4, 9), textcoords="offset points")
    axes.margins(y=0.12)
    axes.set(title="Validation set", xlabel="training step", ylabel=model.score_name)


def _draw_scores(axes: Axes, outcomes: dict[str, Outcome]) -> None:
    """Points, not bars: the methods may differ by a hundredth of their distance from zero."""
    axes.axvline(outcomes["learned"].score, color=BLUE, linewidth=1, alpha=0.4)
    for row, (name, outcome) in enumerate(outcomes.items()):
        axes.errorbar(outcome.score, row, xerr=outcome.paired_error, fmt="o", color=color(name))
        faults = [f"{f.replace('_', ' ')}: {v:.0%}" for f, v in outcome.faults.items() if v]
        label = ", ".join([f"{outcome.score:#.4g}", *faults])
        axes.annotate(
            label, (outcome.score, row), (0, 6), textcoords="offset points", ha="center", size=9
        )
    axes.set_yticks(range(len(outcomes)), [name.replace("_", " ") for name in outcomes])
    axes.set_ylim(len(outcomes) - 0.5, -0.9)
    axes.margins(x=0.15)
