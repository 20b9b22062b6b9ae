"""The README's figure, from the README's own code: python figures/overview.py"""

import re
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import jfbayes as jf

readme = (Path(__file__).parents[1] / "README.md").read_text("utf-8")
example: dict[str, Any] = {}
exec(re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0], example)
data, fit = example["data"], example["fit"]

counts = fit.mean_events(times=np.linspace(0, 48, 49), treatment="treatment")
arms = {"treatment": "treatment", "versus": "placebo", "contrast": "ratio"}
ratio = fit.mean_events(times=36, summary=False, **arms).isel(row=-1).to_numpy().ravel()

figure, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
jf.plot.histories(data, axes[0], subjects=30)
jf.plot.curves(counts, axes[1])
axes[1].set_title("Allowing for death; 95% bands", loc="left", fontsize="medium")
bins = np.arange(0.2, 1.6, 0.04)
axes[2].hist([ratio[ratio < 1], ratio[ratio >= 1]], bins, stacked=True, density=True, color=["#0072b2", "0.7"])
axes[2].axvline(1, color="black", linewidth=0.8)
axes[2].set(xlabel="Recurrences by 36 months, thiotepa / placebo", ylabel="Posterior density")
axes[2].set_title(f"Probability of fewer on thiotepa: {np.mean(ratio < 1):.2f}", loc="left", fontsize="medium")
for ax in axes:
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
