"""A frailty model in the words of a paper's methods."""

from typing import Any

from jfbayes.families.frailty.bound import BoundFrailty
from jfbayes.families.frailty.selection_rules import AtLeastOneEvent, NoEventBefore
from jfbayes.hazards import account as hazards
from jfbayes.interface.account import Account, Regression, other_options
from jfbayes.interface.spec import short_call


def _selection(study: BoundFrailty, rule: Any, account: Account) -> str:
    labels = account.labels

    def time(given: float | str | None, default: str = "") -> str:
        return default if given is None else labels.column(given) if isinstance(given, str) else labels.when(given)

    kinds = f" ({' or '.join(map(labels.process, study.spec.selected_types))})"
    if type(rule) is NoEventBefore:
        words = f"having no event{kinds} up to {time(rule.stop)}"
    elif type(rule) is AtLeastOneEvent:
        stop = time(rule.stop, "entry" if study.spec.endings else "the end of follow-up")
        words = f"having at least one event{kinds} between {time(rule.start, 'the start of their record')} and {stop}"
    else:
        return short_call(rule)
    return words + other_options(rule, ("start", "stop", "event"))


def write(study: BoundFrailty, account: Account) -> None:
    spec = study.spec
    joint = bool(study.frail and study.event_types and study.causes)
    name = "a joint frailty model" if joint else "a frailty model" if study.frail else "a hazard regression model"
    others = other_options(spec, (*hazards.DESCRIBED, "cure", "ascertainment"))
    account.say(f"We fitted {name}{account.cite(*['Liu et al., 2004'] * joint)}{others}")
    hazards.rates(study, account)
    hazards.frailty(study, account)
    if spec.cure is not None and study.cure_design is not None:
        account.regressions.append(
            Regression("cure", study.cure_design, "chance of cure", "odds ratio", True, "Odds of cure")
        )
        account.say(f"A fraction of the subjects were cured, with log odds that {account.depends(spec.cure)}")
    hazards.corrections(study, account, study.onsets(study.data))
    hazards.entry(study, account, *["Böhnstedt et al."] * study.frail)
    if spec.ascertainment is not None:
        account.say(
            f"Subjects were selected for {_selection(study, spec.ascertainment, account)}, and the likelihood was "
            f"conditional on that ascertainment{account.cite('Balan et al., 2016')}"
        )
