"""A fit's methods text: the family's sentences, and then the priors and the fitting.

`Fit` and the command line call it. An option that has no words here is quoted as it was given.
"""

import platform
from importlib import metadata
from typing import Any

from jfbayes import display
from jfbayes._version import __version__
from jfbayes.analysis.comparison import borrowing
from jfbayes.data.labels import Labels
from jfbayes.errors import counted
from jfbayes.families.frailty import methods_text as frailty
from jfbayes.families.linked import methods_text as linked
from jfbayes.families.marker import methods_text as marker
from jfbayes.incomplete import methods_text as incomplete
from jfbayes.incomplete.mixed import MixedStudy
from jfbayes.inference import priors
from jfbayes.inference.borrowed import UNIT_SD
from jfbayes.inference.sampling.samples import Sample
from jfbayes.interface.methods_text import MethodsText, series

_FAMILIES: dict[str, Any] = {"frailty": frailty, "linked": linked, "marker": marker}
_KNOWN_SETTINGS = {"algorithm", "seed", "warmup", "target_accept", "discarded_divergences", "fixed_steps", "guided"}
_KNOWN_SETTINGS |= {"missed_mode", "quadrature_error", "pareto_k", "ess", "fell_back", "modes", "funnel", "elsewhere"}
_DEFAULTS = {"plausible": "weakly informative"}
_UNTOLD = ", so the priors and any further factors of that NumPyro model are not described here"
_MOST_PRIORS = 8


def _data(fit: Any, methods: MethodsText) -> None:
    data = fit.data
    methods.say(f"The analysis had {counted(data.n_subjects, 'subject')}")
    incomplete.write(fit._study, methods)
    if data.weights is not None:
        methods.say(
            f"Each subject's log-likelihood was weighted by {methods.labels.column(data.roles['weights'])}, and the "
            "intervals have the spread of the sandwich estimator"
        )


def _default_priors(fit: Any, methods: MethodsText) -> None:
    """Those that are still in force. The layout has the elements that were neither fixed nor given a prior."""
    main = {p.name: p for p in fit._study.free if not (p.nuisance or p.random)}
    left = [(main[part.name], part) for part in fit._study.layout.parts if part.custom is None and part.name in main]
    widths = [
        float(f"{width:.3g}")
        for p, part in left
        if p.measure and p.measure.ratio and part.family == "Normal" and not part.hyperparameters
        for element, width in zip(part.index or range(part.size), part.arguments[1], strict=True)
        if p.labels[element] != "Intercept"
    ]
    if widths:
        sds = " to ".join(f"{width:g}" for width in sorted({min(widths), max(widths)}))
        given = {part.name for part in fit._study.layout.parts if part.custom is not None}
        whose = "Each other covariate's" if any(main[name].measure for name in given & set(main)) else "A covariate's"
        methods.say(f"{whose} log ratio, per unit, had by default a normal prior with mean 0 and an sd of {sds}")
    if scalars := [p for p, _ in left if len(p.row_labels) == 1 and not p.measure][:_MOST_PRIORS]:
        methods.say(f"The defaults included {'; '.join(f'{p.row_labels[0]} ~ {p.default[0]}' for p in scalars)}")


def _borrowed(fit: Any, methods: MethodsText) -> None:
    table = borrowing.table(fit)
    for label, prior in borrowing.borrowed_priors(fit).items():
        count, (size, before, after) = len(prior.se), table.loc[label]
        vague = f", mixed with a Normal(0, {UNIT_SD:g}) of weight {prior.robust:g}" if prior.robust else ""
        cited = methods.cite("Schmidli et al., 2014")
        each = "; ".join(f"{x:.3g}, standard error {se:.3g}" for x, se in zip(prior.estimate, prior.se, strict=True))
        methods.say(
            f"For {label} we borrowed from {count} earlier {'study' if count == 1 else 'studies'} ({each}) through a "
            f"{'robust ' if prior.robust else ''}meta-analytic predictive prior{cited}, "
            f"with an sd between studies of {prior._heterogeneity_in_words()}{vague}. Its effective sample size was "
            f"{display.number(size)} events"
        )
        if prior.robust:
            about = "" if fit._draws.point is None else ", by a normal approximation to the likelihood"
            weight = display.probability(after, in_sentence=True)
            methods.say(f"The borrowed part had a prior weight of {before:g} and a posterior weight of {weight}{about}")


def _priors(fit: Any, methods: MethodsText) -> None:
    model = fit.model
    if not fit._knows_priors:
        methods.say("The priors were those of the NumPyro model that made the draws")
    elif getattr(fit, "method", None) != "mle":
        kind = getattr(model, "default_priors", "plausible")
        text = f"The priors were jfbayes's {_DEFAULTS.get(kind, repr(kind))} defaults, scaled to the data"
        borrowed = borrowing.borrowed_priors(fit)  # These have sentences of their own.
        given = [
            f"that of {key}" if key in borrowed else f"{key} ~ {priors.describe(prior)}"
            for key, prior in model.prior_table.items()
        ]
        if program := fit._study.program:
            given += [f"{key} ({words})" for key, words in program.outline.in_words().items() if key not in model.fixed]
        methods.say(f"{text}, except {series(given)}" if given else text)
        _borrowed(fit, methods)
        _default_priors(fit, methods)
    if model.fixed:
        methods.say(f"We fixed {series(f'{key} at {value}' for key, value in model.fixed.items())}")


def _sampled(fit: Any, sample: Sample, methods: MethodsText) -> None:
    settings, (chains, draws) = sample.settings, sample.statistics["lp"].shape
    if settings["algorithm"] == "numpyro":
        return methods.say(
            f"The draws were made outside jfbayes ({fit._method()['method']}){'' if fit._knows_priors else _UNTOLD}"
        )
    if sets := len(fit._study.completed):  # Each set's run may have taken its own course.
        fixed, works = settings["fixed_paths"], [] if settings["fixed_steps"] else ["Hoffman and Gelman, 2014"]
        ways = [f"NUTS for {counted(sets - fixed, 'set')}"] if fixed < sets else []
        if fixed:
            works.append("Shahbaba et al., 2014")
            ways.append(f"Hamiltonian Monte Carlo along a fixed path for {counted(fixed, 'set')}")
        methods.say(
            f"Each set's posterior was sampled in {counted(chains // sets, 'chain')} of {counted(draws, 'draw')}, by "
            f"{series(ways)}{methods.cite(*works)}, from seed {settings['seed']}, and the draws were mixed"
        )
        if discarded := settings["discarded_divergences"]:
            methods.say(
                f"First runs had {counted(discarded, 'divergence')} in all, and were repeated with smaller steps"
            )
        return _convergence(fit, methods)
    if settings["algorithm"] not in ("nuts", "laplace") or settings.keys() - _KNOWN_SETTINGS:
        return methods.say(f"The draws were made by: {fit._method()['method']}")
    if settings["algorithm"] == "laplace":
        return methods.say(
            f"The posterior was approximated by {counted(draws, 'draw')} from Laplace's approximation, corrected by "
            f"Pareto-smoothed importance sampling{methods.cite('Vehtari et al., 2024')}, with seed {settings['seed']} "
            f"and a Pareto k of {settings['pareto_k']:.2f}"
        )
    if not settings.get("fixed_steps"):
        sampler = f"the No-U-Turn sampler, NUTS{methods.cite('Hoffman and Gelman, 2014', 'Phan et al., 2019')}"
    else:
        sampler = f"Hamiltonian Monte Carlo along a fixed path{methods.cite('Shahbaba et al., 2014')}"
        if settings.get("guided"):
            sampler += f", guided by a surrogate of the gradient{methods.cite('Zhang et al., 2017')}"
    if settings.get("modes", 1) > 1:
        sampler += f", with Metropolis-Hastings jumps between the posterior's {settings['modes']} modes"
    methods.say(
        f"The posterior was sampled by {sampler}, in {counted(chains, 'chain')} of {counted(draws, 'draw')} after "
        f"{settings['warmup']:,} of warm-up, with seed {settings['seed']}"
    )
    if discarded := settings["discarded_divergences"]:
        methods.say(f"A first run had {counted(discarded, 'divergence')}, and was repeated with smaller steps")
    _convergence(fit, methods)


def _convergence(fit: Any, methods: MethodsText) -> None:
    found = fit.diagnose().metrics
    if (least := min(found["min_ess_bulk"], found["min_ess_tail"])) > 0:
        methods.say(
            f"The largest R-hat was {found['max_r_hat']:.3f} and the smallest effective sample size {least:,.0f}, "
            f"with {counted(int(found.get('divergences', 0)), 'divergent transition')}"
        )


def _fitting(fit: Any, methods: MethodsText) -> None:
    study, sample = fit._study, getattr(fit, "_sample", None)
    if study.frail or study.markers:
        effects = series(name for name, has in (("random effects", study.markers), ("frailties", study.frail)) if has)
        drawn = sample is not None and sample.latent is not None
        methods.say(f"Subjects' {effects} were {'sampled' if drawn else 'integrated out of the likelihood'}")
    if sample is not None:
        _sampled(fit, sample, methods)
        logs = (
            ", taken on the log scale for a coefficient's ratio,"
            if any(regression.ratio for regression in methods.regressions)
            else ""
        )
        methods.say(f"Estimates are posterior means{logs} with equal-tailed 95% credible intervals")
    else:
        name = {"mle": "by maximum likelihood", "map": "at the posterior mode"}.get(fit.method, f"by {fit.method!r}")
        centres = ", with the groups' effects integrated out by Laplace's approximation" if study.layout.random else ""
        intervals = "follow Rubin's rules" if study.completed else "are Wald intervals"
        methods.say(
            f"The parameters were estimated {name}{centres}. Their 95% intervals {intervals}, and those of "
            "predictions come from draws of the normal approximation"
        )
    if not (verdict := fit.diagnose()).ok:
        methods.say(f"The fit's diagnostics found {counted(len(verdict.problems), 'problem')}, not yet mended")


def versions(fit: Any) -> str:
    if fit._saved_by is not None:
        return f"The fit was saved by jfbayes {fit._saved_by}, and reopened in jfbayes {__version__}"
    others = series(f"{name} {metadata.version(name)}" for name in ("NumPyro", "JAX"))
    return f"We used jfbayes {__version__}, with {others}, in Python {platform.python_version()}"


def account_of(fit: Any, labels: Any) -> MethodsText:
    methods = without_versions(fit, labels)
    methods.say(versions(fit))
    return methods


def without_versions(fit: Any, labels: Any) -> MethodsText:
    study = fit._study
    methods = MethodsText(
        Labels(labels, fit.data, (*study.event_types, *study.causes, *study.dropouts, *study.markers))
    )
    _FAMILIES[fit.model.family_name].write(study.complete if isinstance(study, MixedStudy) else study, methods)
    for part in (_data, _priors, _fitting):
        part(fit, methods)
    return methods
