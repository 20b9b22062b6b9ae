"""Draws the figures of benchmarks/studies from the committed tables: `python figures/studies.py`."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.stats import binom

HERE = Path(__file__).parent
RESULTS = HERE.parent / "benchmarks" / "results"
# Okabe and Ito's colours, with a shape for each so that they also survive greyscale.
BLUE, VERMILION, GREEN = "#0072B2", "#D55E00", "#009E73"
STYLES = [(BLUE, "o"), (VERMILION, "s"), (GREEN, "^")]


def read(name, folder="studies"):
    return pd.read_csv(RESULTS / folder / f"{name}.csv", dtype={"scenario": str})


def biases(table, methods, columns, row_label="scenario"):
    """A panel for each parameter and a row for each scenario, with the paper's figure just under ours."""
    scenarios, parameters = list(table["scenario"].unique()), table["parameter"].unique()
    rows = -(-len(parameters) // columns)
    size = (11, 0.6 + rows * (0.9 + 0.3 * len(scenarios)))
    figure, axes = plt.subplots(rows, columns, figsize=size, sharey=True, squeeze=False, layout="constrained")
    for axis, parameter in zip(axes.flat, parameters, strict=True):
        for position in range(0, len(scenarios), 2):
            axis.axhspan(position - 0.5, position + 0.5, color="0.95", zorder=0)
        axis.axvline(0, color="0.4", linewidth=0.8)
        for number, (method, (colour, shape)) in enumerate(zip(methods, STYLES, strict=False)):
            part = table[(table["parameter"] == parameter) & (table["method"] == method)]
            y = part["scenario"].map(scenarios.index).astype(float)
            style = {"fmt": shape, "color": colour, "markersize": 4.5, "linewidth": 1}
            if "paper_bias" in table:
                y += 0.44 * number - 0.3
                reach = 1.96 * part["paper_bias_mcse"]
                axis.errorbar(part["paper_bias"], y + 0.17, xerr=reach, mfc="white", label=f"{method}, paper", **style)
            else:
                y += 0.26 * (number - (len(methods) - 1) / 2)
            axis.errorbar(part["bias"], y, xerr=1.96 * part["bias_mcse"], label=f"{method}, jfbayes", **style)
        axis.set(title=parameter, ylim=(len(scenarios) - 0.5, -0.5))
        axis.set_yticks(range(len(scenarios)), scenarios)
        axis.locator_params(axis="x", nbins=5)
    figure.supxlabel("Bias, with its 95% Monte Carlo interval", fontsize="medium")
    figure.supylabel(row_label, fontsize="medium")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure


def balan():
    table = read("balan").query("method != 'S0 uncorrected'")
    sample, method = table["method"].str.split(expand=True).T.to_numpy()
    table = table.assign(scenario=table["scenario"] + ", " + sample, method=method)
    return biases(table, ["corrected", "uncorrected"], 3, "scenario, sample")


def ranks():
    table = read("calibration", "calibration")
    designs = table.groupby("scenario", sort=False)
    # The many-parameter models take two rows each, so that the labels stay legible.
    columns = 6
    heights = -(-designs.size() // columns)
    figure = plt.figure(figsize=(11, 1.25 * heights.sum() + 1), layout="constrained")
    panels = figure.subfigures(len(designs), height_ratios=heights + 0.35, squeeze=False)
    for panel, (design, rows) in zip(panels.flat, designs, strict=True):
        axes = panel.subplots(heights[design], columns, sharey=True, squeeze=False).ravel()
        counts = rows.filter(like="bin_").to_numpy()
        for axis, own, row in zip(axes, counts, rows.itertuples(), strict=False):
            width, rejected = 100 / len(own), row.p_bonferroni < 0.05
            axis.bar(width * np.arange(len(own)), own, 0.9 * width, align="edge", color=VERMILION if rejected else BLUE)
            axis.axhspan(*binom.interval(0.99, own.sum(), 1 / len(own)), color="0.4", alpha=0.3, linewidth=0)
            axis.set_title(row.quantity + " *" * rejected, fontsize=9, pad=2)
            axis.set(xlim=(0, 99), xticks=[0, 50, 99])
            axis.tick_params(labelsize=8)
        for axis in axes[len(rows) :]:
            axis.set_axis_off()
        panel.suptitle(design, x=0.03, ha="left", fontweight="bold")
        panel.supylabel("data sets", fontsize="medium")
    figure.supxlabel(
        "Rank of the true value among 99 posterior draws. Grey: 99% range of one bar. *: uniformity is rejected.",
        fontsize="medium",
    )
    return figure


FIGURES = {
    "boehnstedt": lambda: biases(read("boehnstedt"), ["adjusted", "naive", "smooth"], 4),
    "belot": lambda: biases(read("belot"), ["excess", "classical"], 3),
    "balan": balan,
    "piccorelli": lambda: biases(read("piccorelli"), ["corrected", "uncorrected"], 3, "survival law, late age, share"),
    "cure": lambda: biases(read("cure"), ["cure", "no cure"], 3),
    "calibration": ranks,
}

if __name__ == "__main__":
    for name, draw in FIGURES.items():
        draw().savefig(HERE / f"study-{name}.png", dpi=110)
