"""The result of `fit.compare_priors`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from jfbayes import display
from jfbayes.analysis.comparison import priors
from jfbayes.api.results import legend
from jfbayes.api.results.printed import Printed
from jfbayes.errors import listing
from jfbayes.interface.spec import FrozenMapping
from jfbayes.tables.cells import label


@dataclass(frozen=True, repr=False, eq=False)
class PriorComparison(Printed):
    """Refits under other priors.

    Attributes:
        table: For each prior and parameter: the posterior, its `shift` from the original in original sds, and
            whether that fit's verdict was `ok`. An effect also has its `ratio`, `threshold` and `p_below`.
        effects: Each fit's `effects`, indexed by effect and prior.
        contrasts: Each fit's `contrasts`, indexed by estimand, arm and prior. None if there was no `treatment`.
        fits: The posteriors by name. The one that was compared is "original".
    """

    table: pd.DataFrame
    effects: pd.DataFrame
    contrasts: pd.DataFrame | None
    fits: Mapping[str, Any]
    _has_threshold: bool

    @classmethod
    def _of(cls, fits: Mapping[str, Any], question: priors.Question) -> PriorComparison:
        effects, contrasts = priors.effects_table(fits, question), priors.contrasts_table(fits, question)
        table = priors.parameters_table(fits, effects)
        return cls(table, effects, contrasts, FrozenMapping(fits), question.of_effects is not None)

    def _leading_effects(self, treatment: str | None = None) -> pd.DataFrame:
        """Those of the treatment that was compared, or else of this one, or else all."""
        if (treatment := treatment if self.contrasts is None else self.contrasts.attrs["treatment"]) is None:
            return self.effects
        labels = priors.effects_of_column(next(iter(self.fits.values()))._study, treatment)
        return self.effects[self.effects.index.get_level_values("effect").isin(labels)]

    def plot(self, ax: Any = None) -> Any:
        """A forest plot with one colour for each prior.

        With a `treatment` or a `threshold`, each ratio and contrast has a panel, with `p_below` beside each interval.

        Args:
            ax: Axes to draw on. By default, a new figure's.

        Returns:
            The axes, or their array if there are panels.

        Example:
            >>> fit.compare_priors({"sceptical": {"gamma": dist.Normal(0, 0.2)}}).plot()
        """
        from jfbayes.output.plots import parameters, probabilities

        if self.contrasts is None and not (self._has_threshold and len(self.effects)):
            return parameters.prior_comparison(self.table, ax)
        return probabilities.under_priors(self._leading_effects(), self.contrasts, ax)

    def _parts(self) -> tuple[str, display.Sections]:
        sections: display.Sections = {}
        if len(self.effects):
            sections["Effects (95% intervals)"] = self.effects
        if (table := self.contrasts) is not None:
            about = table.attrs
            heading = f"Contrasts against {label(about['control'])!r} {legend.period(about)} (95% intervals)"
            sections[heading] = table.drop(columns=["treated", "control"]).rename(index=label, level="arm")
            sections |= {"Notes": about["notes"]} if about["notes"] else {}
        parameters = self.table.set_index(["parameter", "prior"])
        shown = parameters[["mean", "sd", "lower", "upper"]].assign(
            **{"shift (sds)": parameters["shift"].map("{:+.2f}".format)}
        )
        sections["Parameters, with ratios as logarithms (95% intervals)"] = shown
        key = {} if table is None else legend.of_estimands(table.attrs)
        key["shift (sds)"] = "How far the mean is from the original fit's, in that fit's posterior standard deviations."
        sections[display.KEY] = key | legend.of_columns(sections)
        return "Refits under other priors", {"What was found": self._found()} | sections

    def _found(self) -> list[str]:
        found = []
        for name, rows in list(self.table.groupby("prior", sort=False))[1:]:
            if len(shifts := rows.set_index("parameter")["shift"].abs().dropna()):
                found.append(
                    f"Under the prior {name!r}, the mean that moves most is that of {shifts.idxmax()}, by "
                    f"{shifts.max():.2f} posterior standard deviations."
                )
        if unsound := [name for name, fit in self.fits.items() if not fit.diagnose().ok]:
            return [*found, f"Do not trust the fit under {listing(unsound)} yet: fits[name].diagnose() says why."]
        return [*found, "No computational problem was found in any of the fits."]
