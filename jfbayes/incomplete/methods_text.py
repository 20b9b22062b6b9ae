"""What was done about blanks, in the words of a paper's methods."""

from collections.abc import Mapping

from jfbayes.errors import counted
from jfbayes.incomplete.chain import ENTRY, CovariateRegression
from jfbayes.incomplete.imputed import ImputedStudy
from jfbayes.interface.methods_text import MethodsText, series
from jfbayes.interface.study import Study


def _link(link: CovariateRegression, methods: MethodsText) -> str:
    labels = methods.labels
    given = [labels.column(name) for name in link.design.columns]
    if ENTRY in link.labels:
        given.append("the time of entry")
    model = f"{link.covariate.kind}, given {series(given) or 'no predictors'}"
    return f"{labels.column(link.covariate.name)} for {counted(link.blanks, 'subject')} ({model})"


def write(study: Study, methods: MethodsText) -> None:
    missing = study.spec.missing
    if isinstance(study, ImputedStudy):
        methods.say(
            "Missing covariates were imputed within the model, by integrating the likelihood over a regression for "
            f"each: {series(_link(link, methods) for link in study.chain.links)}"
        )
        methods.say("They were taken to be missing at random given all that was seen, outcomes included")
    elif study.completed:
        names = series(map(methods.labels.column, study.imputed)) or "no covariate of the model"
        methods.say(
            f"The model was fitted to each of {len(study.completed)} completed data sets, in which {names} had been "
            "imputed beforehand, and the fits were pooled"
        )
    elif missing == "drop":
        methods.say("Any subject with a missing covariate had been left out (a complete-case analysis)")
    elif missing == "impute" or isinstance(missing, Mapping):
        methods.say("No subject lacked a covariate of the model")
    elif missing != "error":
        methods.say(f"Missing covariates were handled with the option missing={missing!r}")
