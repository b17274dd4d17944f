"""The end of a run: score the model and its baselines on the test set, and write what was found."""

import json

import numpy as np
from matplotlib.axes import Axes

from optlayers.recipes.examples import Examples, count
from optlayers.recipes.recipe import Recipe
from optlayers.recipes.report import BLUE, GREEN, GREY, ORANGE, PURPLE, figure, print_table
from optlayers.recipes.runs import METRICS, Run

# Scores below this are the solver's rounding, and are drawn as zero.
ROUNDING = 1e-7


def color(policy: str) -> str:
    return {"learned": BLUE, "two_stage": ORANGE, "plug_in": PURPLE, "best": GREEN}.get(policy, GREY)


def report(model: Recipe, data: Examples, run: Run, before: float) -> None:
    test = data.sets["test"]
    policies = {"learned": model, **model.baselines(data)}
    decisions = {name: model.decide(policy, test) for name, policy in policies.items()}
    samples = {name: model.score(chosen, test).numpy() for name, chosen in decisions.items()}
    scores = {name: float(values.mean()) for name, values in samples.items()}
    errors = {name: float(values.std() / len(values) ** 0.5) for name, values in samples.items()}
    facts = model.facts(test)

    with figure(run.folder, model.title, size=(13, 8.5)) as canvas:
        top, bottom = canvas.subfigures(2, 1, hspace=0.04)
        curve, bars = top.subplots(1, 2)
        _draw_history(curve, model)
        _draw_scores(bars, scores, errors)
        bars.set(title=f"Test set of {count(test)}", xlabel=f"{model.score_name}, lower is better")
        model.draw(bottom, test, decisions)
    np.savez(run.folder / "test.npz", **{name: test[name].numpy() for name in model.layout})
    metrics = {
        "scores": scores,
        "standard_errors": errors,
        "before_training": before,
        "validation": model.history,
        **facts,
    }
    run.write(METRICS, json.dumps(metrics, indent=2) + "\n")

    print(f"Held-out {model.score_name} after training: {scores['learned']:.4g}")
    for name, value in facts.items():
        print(f"{name.replace('_', ' ').capitalize()}: {value:.7g}")
    print(f"The results are in {run.folder}\n")
    rows = [(name, scores[name], f"{errors[name]:.2g}") for name in scores]
    print_table(["method", model.score_name, "standard error"], rows)


def _draw_history(axes: Axes, model: Recipe) -> None:
    steps, scores = np.array(model.history).T
    best = scores.argmin()
    if scores.min() > 0 and scores.max() > 100 * scores.min():
        axes.set_yscale("log")
    elif scores.max() < ROUNDING:
        axes.set_ylim(-0.05, 1)
    axes.plot(steps, scores, color=BLUE)
    axes.plot(steps[best], scores[best], "o", color=BLUE, markersize=8)
    axes.annotate("kept", (steps[best], scores[best]), (-12, 9), textcoords="offset points")
    axes.set(title="Validation set", xlabel="training step", ylabel=model.score_name)


def _draw_scores(axes: Axes, scores: dict[str, float], errors: dict[str, float]) -> None:
    values = [score if abs(score) > ROUNDING else 0 for score in scores.values()]
    names = [name.replace("_", " ") for name in scores]
    bars = axes.barh(names, values, xerr=list(errors.values()), color=list(map(color, scores)))
    axes.bar_label(bars, fmt="%.3g", padding=4)
    axes.invert_yaxis()
    axes.set_xlim(0, 1.2 * (max(values) + max(errors.values())) if any(values) else 1)
