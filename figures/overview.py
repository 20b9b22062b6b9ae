"""The README's figure: python figures/overview.py"""

from pathlib import Path

import matplotlib.pyplot as plt

import jfbayes as jf

columns = {"id": "id", "start": "start", "stop": "stop", "event": ("status", 1), "terminal": ("status", [2, 3])}
data = jf.read_events(jf.dataset("bladder1"), **columns, time_unit="months")
fit = jf.FrailtyModel(recurrent="treatment + number", terminal="treatment").sample(data, seed=1)
arms = {"treatment": ["placebo", "thiotepa"], "number": [2, 2]}

figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
jf.plot.histories(data, axes[0], subjects=30)
jf.plot.curves(fit.mean_events(arms), axes[1], labels=arms["treatment"])
jf.plot.curves(fit.survival(arms), axes[2], labels=arms["treatment"])
axes[1].set_title("Allowing for death; 95% bands", loc="left", fontsize="medium")
axes[2].set_title("Patients with two tumours at the start", loc="left", fontsize="medium")
for ax in axes:
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
