"""A model that links markers to hazards, in the words of a paper's methods."""

from jfbayes.families.linked.bound import BoundJoint
from jfbayes.hazards import account as hazards
from jfbayes.interface.account import Account, Regression, other_options

_FAMILIES = {
    "normal": "a linear mixed model with normal errors",
    "student": "a linear mixed model with Student's t errors",
    "binary": "a logistic mixed model",
    "count": "a Poisson mixed model with a log link",
}


def _marker(study: BoundJoint, name: str, account: Account) -> None:
    spec, labels = study.trajectories[name].spec, account.labels
    model = _FAMILIES.get(spec.family, f"a mixed model of the family {spec.family!r}")
    scale = f"These are from {model} for {labels.expression(spec._response)}, on the scale of its linear predictor."
    design = study.trajectories[name].designs[0]
    account.regressions.append(Regression(name, design, labels.process(name), "coefficient", note=scale, leads=False))
    response = f", as {labels.expression(spec._response)}," * (spec._response != name)
    account.say(
        f"The marker {labels.process(name)}{response} followed {model}"
        f"{other_options(spec, ('formula', 'random', 'family'))}, whose linear predictor "
        f"{account.depends(spec._formulas['marker'])}, with each subject's own random effects for "
        f"{account.effects(spec.random)}"
    )


def write(study: BoundJoint, account: Account) -> None:
    others = other_options(study.spec, (*hazards.DESCRIBED, "markers"))
    cited = account.cite("Wulfsohn and Tsiatis, 1997")
    account.say(f"We fitted a joint model for repeated measurements and times to events{cited}{others}")
    for name in study.markers:
        _marker(study, name, account)
    several = len(study.effect_labels()) > 1
    account.say("The random effects were jointly normal and correlated" if several else "That effect was normal")
    hazards.rates(study.events, account)
    account.regressions.sort(key=lambda own: own.parameter in study.markers)
    if any(hazard.links for hazard in study.hazards.values()):
        account.say("A hazard's link to a marker was to its linear predictor, without measurement error")
    hazards.frailty(study.events, account)
    hazards.corrections(study.events, account, study.onsets(study.data))
    hazards.entry(study.events, account)
