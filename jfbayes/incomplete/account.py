"""What was done about blanks, in the words of a paper's methods."""

from collections.abc import Mapping

from jfbayes.errors import counted
from jfbayes.incomplete.chain import ENTRY, Link
from jfbayes.incomplete.imputed import ImputedStudy
from jfbayes.interface.account import Account, series
from jfbayes.interface.study import Study


def _link(link: Link, account: Account) -> str:
    labels = account.labels
    given = [labels.column(name) for name in link.design.columns] + ["the time of entry"] * (ENTRY in link.labels)
    model = f"{link.covariate.kind}, given {series(given) or 'no predictors'}"
    return f"{labels.column(link.covariate.name)} for {counted(link.blanks, 'subject')} ({model})"


def write(study: Study, account: Account) -> None:
    missing = study.spec.missing
    if isinstance(study, ImputedStudy):
        account.say(
            "Missing covariates were imputed within the model, by integrating the likelihood over a regression for "
            f"each: {series(_link(link, account) for link in study.chain.links)}"
        )
        account.say("They were taken to be missing at random given all that was seen, outcomes included")
    elif study.completed:
        names = series(map(account.labels.column, study.imputed)) or "no covariate of the model"
        account.say(
            f"The model was fitted to each of {len(study.completed)} completed data sets, in which {names} had been "
            "imputed beforehand, and the fits were pooled"
        )
    elif missing == "drop":
        account.say("Any subject with a missing covariate had been left out (a complete-case analysis)")
    elif missing == "impute" or isinstance(missing, Mapping):
        account.say("No subject lacked a covariate of the model")
    elif missing != "error":
        account.say(f"Missing covariates were handled with the option missing={missing!r}")
