"""The numbers behind every default prior and knot. A spec holds them, so that a saved fit can bring its own."""

from typing import NamedTuple

_OF_A_RATE = ("effect_sd", "drift_sd", "level_sd", "wiggle_sd", "roughness_sd", "log_shape_sd", "slope_sd")


class Defaults(NamedTuple):
    effect_sd: float = 1.0  # Of a log hazard ratio, for one sd of its covariate.
    widest_effect_sd: float = 2.5  # How far that may widen for a covariate that others nearly determine.
    drift_sd: float = 1.0  # Of the change in an effect, from the start of a varying effect to its end.
    centre_sd: float = 0.5
    cure_effect_sd: float = 1.25
    cure_level_sd: float = 1.5
    frailty_sd: float = 1.5
    second_frailty_sd: float = 1.0
    power_sd: float = 2.0
    level_sd: float = 3.0
    wiggle_sd: float = 2.0
    roughness_sd: float = 1.0
    log_shape_sd: float = 1.0
    slope_sd: float = 2.0
    recurring_share: float = 0.5
    jump_events: float = 0.1
    marker_sd: float = 2.5
    steps: int = 10
    spline_intervals: int = 3
    smooth_intervals: int = 8

    def of_process(self, recurs: bool) -> "Defaults":
        """Nobody dies twice, however high the hazard. Recurrences have no such ceiling, so their priors are closer."""
        return self._replace(**{name: self.recurring_share * getattr(self, name) for name in _OF_A_RATE if recurs})


# Of the log ratio to a life table, and of its change over one sd of a covariate. It is never diffuse, since the data
# may hardly tell that ratio from the excess hazard.
POPULATION_SD = 0.3

DEFAULTS = Defaults()
NAMED = {
    "plausible": DEFAULTS,
    "diffuse": Defaults(effect_sd=2.5, frailty_sd=2.0, level_sd=5.0, wiggle_sd=2.5, slope_sd=2.5, recurring_share=1.0),
}
