"""A `FrailtyModel` in the words of a paper's methods, for `fit.methods()`."""

from jfbayes.families.frailty.study import FrailtyStudy
from jfbayes.hazards import account as hazards
from jfbayes.interface.account import Account, other_options


def write(study: FrailtyStudy, account: Account) -> None:
    if study.frail and study.event_types and study.causes:
        name = f"a joint frailty model{account.cite('Liu et al., 2004')}"
    else:
        name = "a frailty model" if study.frail else "a hazard regression model"
    account.say(f"We fitted {name}{other_options(study.spec, hazards.DESCRIBED)}")
    hazards.rates(study, account)
    hazards.corrections(study, account, *(["Böhnstedt et al."] if study.frail else []))
