"""A `FrailtyModel` in the words of a paper's methods, for `fit.methods()`."""

from jfbayes.families.frailty.study import FrailtyStudy
from jfbayes.hazards import methods_text as hazards
from jfbayes.interface.methods_text import MethodsText, other_options


def write(study: FrailtyStudy, methods: MethodsText) -> None:
    if study.frail and study.event_types and study.causes:
        name = f"a joint frailty model{methods.cite('Liu et al., 2004')}"
    else:
        name = "a frailty model" if study.frail else "a hazard regression model"
    methods.say(f"We fitted {name}{other_options(study.spec, hazards.DESCRIBED)}")
    hazards.rates(study, methods)
    hazards.corrections(study, methods, *(["Böhnstedt et al."] if study.frail else []))
