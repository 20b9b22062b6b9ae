"""A model that links markers to hazards, in the words of a paper's methods."""

from jfbayes.errors import counted
from jfbayes.families.linked.bound import BoundJoint
from jfbayes.families.linked.markers import measurements
from jfbayes.hazards import methods_text as hazards
from jfbayes.interface.methods_text import MethodsText, Regression, other_options, series

_FAMILIES = {
    "normal": "a linear mixed model with normal errors",
    "student": "a linear mixed model with Student's t errors",
    "binary": "a logistic mixed model",
    "count": "a Poisson mixed model with a log link",
    "negative_binomial": "a negative binomial mixed model with a log link",
    "ordinal": "a proportional odds mixed model",
    "beta": "a beta mixed model with a logit link",
}
_SCALES = {"normal": "{}", "student": "{}", "beta": "logit of mean {}"}
_SCALES |= dict.fromkeys(("binary", "ordinal"), "log odds of {}")
_SCALES |= dict.fromkeys(("count", "negative_binomial"), "log mean of {}")


def _marker(study: BoundJoint, name: str, methods: MethodsText) -> None:
    spec, labels = study.trajectories[name].spec, methods.labels
    model = _FAMILIES.get(spec.family, f"a mixed model of the family {spec.family!r}")
    plain = spec.response_column is not None
    measured = labels.given(name) or labels.column(spec.response_column) if plain else labels.expression(spec.response)
    methods.trajectories[name] = _SCALES.get(spec.family, "linear predictor of {}").format(measured)
    scale = f"These are from {model}, and are changes in the {methods.trajectories[name]}."
    design = study.trajectories[name].designs[0]
    methods.regressions.append(Regression(name, design, labels.process(name), "coefficient", note=scale, leads=False))
    response = f", as {labels.expression(spec.response)}," if spec.response != name or not plain else ""
    others = other_options(spec, ("formula", "random", "family", "below", "grades"))
    parts = [f"each subject's own random effects for {methods.effects(spec.random)}"]
    if (parsed := spec.parsed).centre:
        parts.append(f"a normal random effect of {labels.column(parsed.centre)}")
    if parsed.offset:
        offset = labels.expression(parsed.offset)
        offset = offset[1:-1] if ") + (" not in offset else offset
        parts.append(f"an offset of {offset}")
    methods.say(
        f"The marker {labels.process(name)}{response} followed {model}{others}, whose linear predictor "
        f"{methods.depends(parsed.fixed)}, with {series(parts)}"
    )
    if spec.below is not None:
        count = counted(int(study.trajectories[name].taken.below.sum()), "measurement")
        methods.say(f"Below its limit of detection ({count}), a value counted as left-censored")


def write(study: BoundJoint, methods: MethodsText) -> None:
    others = other_options(study.spec, (*hazards.DESCRIBED, "markers"))
    cited = methods.cite("Wulfsohn and Tsiatis, 1997")
    methods.say(f"We fitted a joint model for repeated measurements and times to events{cited}{others}")
    for name in study.markers:
        _marker(study, name, methods)
    if changes := measurements.changes_of(study.spec, study.event_table):
        names = series(map(methods.labels.column, changes.frame.columns))
        methods.say(f"The values of {names} changed between visits, and each held until the next")
    several = len(study.effect_labels()) > 1
    methods.say("A subject's random effects were jointly normal" if several else "A subject's effect was normal")
    hazards.rates(study, methods)
    methods.regressions.sort(key=lambda regression: regression.parameter in study.markers)
    if any(hazard.links for hazard in study.hazards.values()):
        methods.say(
            "A hazard's link to a marker was to the subject's own trajectory, on the scale of its linear predictor"
        )
    hazards.corrections(study, methods)
