"""The end of a run: score the model and its baselines on the test set, and write what was found."""

import json

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from torch import Tensor

from ..examples import Batch, Examples, count
from ..recipe import Policy, Recipe
from .folder import METRICS, Run
from .plots import BLUE, GREEN, GREY, ORANGE, PURPLE, figure, print_table


def color(policy: str) -> str:
    return {"learned": BLUE, "two_stage": ORANGE, "plug_in": PURPLE, "best": GREEN}.get(
        policy, GREY
    )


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


def report(model: Recipe, data: Examples, run: Run, before: float) -> None:
    test = data.sets["test"]
    policies: dict[str, Policy] = {"learned": model, **model.baselines(data)}
    decisions = {name: model.decide(policy, test) for name, policy in policies.items()}
    samples = {name: model.score(chosen, test).numpy() for name, chosen in decisions.items()}
    scores = {name: float(values.mean()) for name, values in samples.items()}
    errors = {name: float(values.std() / len(values) ** 0.5) for name, values in samples.items()}
    facts = model.facts(test)

    notes = [f"{name.replace('_', ' ').capitalize()}: {value:.7g}" for name, value in facts.items()]
    trained = len(model.history) > 1
    title = "\n".join([model.title, *([] if trained else notes)])
    with figure(run.folder, title, size=(13, 8.5 if trained else 6)) as canvas:
        parts = canvas.subfigures(2 if trained else 1, 1, hspace=0.04, squeeze=False)[:, 0]
        if trained:
            curve, bars = parts[0].subplots(1, 2)
            _draw_history(curve, model)
            _draw_scores(bars, scores, errors)
            bars.set(
                title=f"Test set of {count(test)}", xlabel=f"{model.score_name} (lower is better)"
            )
        model.draw(parts[-1], test, decisions)
    arrays = {name: test[name].numpy() for name in model.layout}
    np.savez(run.folder / "test.npz", allow_pickle=False, **arrays)
    metrics = {
        "scores": scores,
        "standard_errors": errors,
        "before_training": before,
        "validation": model.history,
        **facts,
    }
    run.write(METRICS, json.dumps(metrics, indent=2) + "\n")

    print(f"Held-out {model.score_name} after training: {scores['learned']:.4g}")
    print(*notes, f"The results are in {run.folder}\n", sep="\n")
    rows = [(name, scores[name], f"{errors[name]:.2g}") for name in scores]
    print_table(["method", model.score_name, "standard error"], rows)


def _draw_history(axes: Axes, model: Recipe) -> None:
    steps, scores = np.array(model.history).T
    best = scores.argmin()
    if scores.min() > 0 and scores.max() > 100 * scores.min():
        axes.set_yscale("log")
    axes.plot(steps, scores, color=BLUE)
    axes.plot(steps[best], scores[best], "o", color=BLUE, markersize=8)
    axes.annotate("kept", (steps[best], scores[best]), (-4, 9), textcoords="offset points")
    axes.set(title="Validation set", xlabel="training step", ylabel=model.score_name)


def _draw_scores(axes: Axes, scores: dict[str, float], errors: dict[str, float]) -> None:
    values = list(scores.values())
    names = [name.replace("_", " ") for name in scores]
    bars = axes.barh(names, values, xerr=list(errors.values()), color=list(map(color, scores)))
    axes.bar_label(bars, fmt="%.3g", padding=4)
    axes.invert_yaxis()
    axes.margins(x=0.2)
