"""The term (1 | centre) in a marker's formula: a normal effect of each centre on the trajectory."""

from jfbayes.hazards.terms import Setting
from jfbayes.hazards.terms.levels import Levels
from jfbayes.interface.study import Centres
from jfbayes.likelihood.arrays import Array, Values, namespace, pytree, static, take
from jfbayes.likelihood.parameters import REAL, SD, Parameter, Shrunk, part


@pytree
class _Effect:
    """A centre's own effect. One past the last stands for a new centre, whose effect is 0 unless a draw has one."""

    marker: str = static()

    def __call__(self, values: Values, column: Array) -> Array:
        new = values[f"{self.marker}_centre_sd"] * values.get(f"{self.marker}_unseen", 0.0)
        return take(namespace(values).concatenate([values[f"{self.marker}_centre"], new]), column)


class MarkerCentre:
    def __init__(self, column: str, setting: Setting, unit: float) -> None:
        """`unit` is the spread of the trajectory."""
        self._setting, self._unit, self.shift = setting, unit, _Effect(setting.process)
        self.levels = Levels([column], f"the {setting.process} marker's centres", setting)
        (self.name,) = self.levels.columns

    def centres(self) -> Centres:
        marker, levels = self._setting.process, self.levels
        return Centres(marker, self.name, levels.labels, levels.sizes, f"{marker}_centre", False)

    def parameters(self) -> list[Parameter]:
        setting, centres = self._setting, self.centres()
        width, name = setting.defaults.centre_sd * self._unit, f"{setting.process}_centre_sd"
        error = (self.levels.totals(self.levels.of_subject, setting.information) + 0.01 / self._unit**2) ** -0.5
        effects = part(centres.parameter, REAL, "Normal", 0.0, 0.0, 1.0, kind=Shrunk, sd=(name, 0), scale=error)
        sd = part(name, SD, "HalfNormal", width, scale=0.3 * self._unit)
        return [
            Parameter(name, (self.name,), (sd,), (f"HalfNormal({width:.3g})",)),
            Parameter(
                centres.parameter, centres.levels, (effects,), (f"Normal(0, {name})",), nuisance=True, random=True
            ),
        ]
