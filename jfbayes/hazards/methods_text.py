"""The hazards, their frailty and the corrections that they share, in the words of a paper's methods."""

from functools import partial
from typing import Any

from jfbayes.data.records import DROPOUT, RECURRENT, TERMINAL
from jfbayes.errors import counted
from jfbayes.hazards.bound import BoundHazards
from jfbayes.hazards.hazard import Hazard
from jfbayes.hazards.selection.rules import SelectionRule
from jfbayes.hazards.terms import TERMS
from jfbayes.interface.methods_text import SHARED, MethodsText, Regression, other_options, series
from jfbayes.likelihood.population import POPULATION

DESCRIBED: tuple[str, ...] = (*SHARED, RECURRENT, TERMINAL, DROPOUT, "frailty", "population", "population_ratio")
DESCRIBED += ("delayed_entry", "origin", "cure", "ascertainment")
_FRAILTIES = {
    "gamma": "a gamma frailty with mean 1 and variance theta",
    "lognormal": "a log-normal frailty, whose log had mean 0 and variance theta",
    "correlated": "two correlated log-normal frailties, one for the events and one for death",
}


def _shape(shape: Any, noun: str, knots: list[float] | None) -> str:
    text = f"{shape.in_words()} {noun}"
    text += f" with {counted(len(knots), 'interior knot')}" if knots else ""
    return text + other_options(shape, ("knots", "intervals", "degree", "smooth", "end"))


def _rate(bound: BoundHazards, name: str, methods: MethodsText) -> str:
    label = methods.labels.process(name)
    if name in bound.dropouts:
        return f"hazard of {label if name == DROPOUT else f'drop-out ({label})'}"
    kind = "excess hazard" if name == bound.excess else "rate" if bound.spec.recurs(name) else "hazard"
    return f"{kind} of {label}"


def _form(bound: BoundHazards, name: str, hazard: Hazard, methods: MethodsText) -> str:
    words, parsed, knots = methods.labels.expression, hazard.parsed, bound.design.knots
    parts = [_shape(hazard.baseline, "baseline", knots.get(name))]
    if hazard.clock == "gap":
        moving = (graph := bound.event_table.graph) is not None and graph.episode_end is None
        parts[0] += f" in the time since {'entering the state' if moving else 'the last event'}"
    if parsed.strata:
        parts[0] += f" (stratified by {series(map(words, parsed.strata))})"
    parts += [TERMS[kind].in_words(argument, methods) for kind, argument in parsed.terms]
    for key, shape in (hazard.varying or {}).items():
        parts.append(
            f"a coefficient of {words(key)} that was {_shape(shape, 'function of time', knots.get(f'{name}[{key}]'))}"
        )
    text = f"{methods.depends(parsed.ordinary)}, and had {series(parts)}"
    return text + other_options(hazard, ("formula", "baseline", "clock", "varying", "once", "terms"))


def corrections(bound: BoundHazards, methods: MethodsText, *works_on_entry: str) -> None:
    """All that a model says of its events, after their `rates`."""
    _frailty(bound, methods)
    if bound.cure is not None and bound.spec.cure is not None:
        cure = Regression("cure", bound.cure.design, "chance of cure", "odds ratio", True, "Odds of cure")
        methods.regressions.append(cure)
        methods.say(f"A fraction of the subjects were cured, with log odds that {methods.depends(bound.spec.cure)}")
    _population_and_gaps(bound, methods)
    _entry(bound, methods, *works_on_entry)
    if bound.spec.ascertainment is not None:
        _selection(bound, bound.spec.ascertainment, methods)


def _selection(bound: BoundHazards, rule: SelectionRule, methods: MethodsText) -> None:
    labels = methods.labels

    def time(given: float | str | None, default: str) -> str:
        return default if given is None else labels.column(given) if isinstance(given, str) else labels.when(given)

    stop = time(rule.stop, "entry" if bound.spec.endings else "the end of follow-up")
    events = " or ".join(map(labels.process, bound.spec.selected_types))
    words = rule.in_words(events, time(rule.window[0], "the start of their record"), stop)
    methods.say(
        f"Subjects were selected for {words}{other_options(rule, ('start', 'stop', 'event'))}, and the likelihood was "
        f"conditional on that ascertainment{methods.cite('Balan et al., 2016')}"
    )


def rates(bound: BoundHazards, methods: MethodsText) -> None:
    """Hazards of one form share a sentence."""
    forms: dict[str, list[str]] = {}
    if (graph := bound.event_table.graph) is not None:
        state, process = partial(methods.labels.level, graph.column), methods.labels.process
        moves = (
            f"{process(name)} (from {' or '.join(map(state, origins))} to {state(target)})"
            for name, (origins, target) in graph.as_given().items()
        )
        methods.say(f"The model was multi-state, with the moves {series(moves)}, each at its exact time")
    for name, hazard in bound.spec.hazards.items():
        rate = _rate(bound, name, methods)
        subject = f"the {rate} (at most once)" if hazard.once else f"the {rate}"
        forms.setdefault(_form(bound, name, hazard, methods), []).append(subject)
        measure = f"{rate.partition(' of ')[0]} ratio"
        regression = Regression(name, bound.hazards[name].design, rate, measure, True, leads=name not in bound.dropouts)
        methods.regressions.append(regression)
    for form, names in forms.items():
        methods.say(f"{series(names)}{' each' if len(names) > 1 else ''} {form}")
    if len(bound.causes) > 1:
        methods.say("The causes of death competed, and their hazards were cause-specific")
    for modelled, known, _ in bound.kinds(bound.event_table):
        if len(modelled) == 1 and modelled[0] not in known and len(known) > 1:
            methods.say(f"One hazard pooled {series(map(methods.labels.process, known))}")
        elif set(modelled) <= set(known) and (others := [name for name in known if name not in modelled]):
            ends = "" if known is bound.event_table.types else ", which counted as independent censoring"
            methods.say(f"The model left out {series(map(methods.labels.process, others))}{ends}")
    if bound.event_table.counted and bound.event_types:
        methods.say("Events were known only as counts between visits")


def _frailty(bound: BoundHazards, methods: MethodsText) -> None:
    if (kind := bound.spec.frailty) is None:
        return methods.say("There was no frailty")
    text = f"Each subject had {_FRAILTIES.get(kind, f'a frailty of the kind {kind!r}')}"
    if kind in ("gamma", "lognormal") and len(bound.hazards) > 1:
        first = methods.labels.process(next(iter(bound.hazards)))
        text += f". It multiplied the rate of {first}, and a power of it (gamma) multiplied each other hazard"
    methods.say(text)


def _population_and_gaps(bound: BoundHazards, methods: MethodsText) -> None:
    spec, data, labels = bound.spec, bound.event_table, methods.labels
    if bound.excess is not None:
        source = (
            f"column {labels.column(spec.population_rates)}"
            if isinstance(spec.population_rates, str)
            else "a life table"
        )
        methods.say(
            f"The hazard of {labels.process(bound.excess)} was the general population's, from {source}, plus that "
            f"excess hazard{methods.cite('Belot et al., 2014')}"
        )
    if bound.ratio is not None and spec.population_ratio is not None:
        title, level = "mortality from other causes", "Ratio to the population's rates"
        methods.regressions.append(Regression(POPULATION, bound.ratio.design, title, "ratio", True, level))
        methods.say(f"The population's rates were multiplied by a factor that {methods.depends(spec.population_ratio)}")
    if bound.dropouts:
        methods.say(
            "Drop-out was taken to depend on the outcomes only as its hazard says, and those who left to go on as they "
            "would have; the data cannot test this"
        )
    unknown = ["deaths between two contacts"] if bound.causes and data.last_alive is not None else []
    if unknown := unknown + [f"onsets of {labels.process(name)} between visits" for name in bound.onsets(data)]:
        methods.say(
            f"The likelihood integrated over the unknown times of {series(unknown)} (interval censoring), with being "
            "seen taken to be independent of the outcome"
        )


def _entry(bound: BoundHazards, methods: MethodsText, *works: str) -> None:
    if not (late := int((bound.event_table.entry > bound.origin).sum())):
        return
    opening = f"{counted(late, 'subject')} entered after the origin, {methods.labels.when(bound.origin)}"
    if not (bound.causes or bound.once or bound.records.followed):
        methods.say(opening)
    elif bound.spec.delayed_entry == "naive":
        methods.say(f"{opening}; the selection of survivors by that delayed entry was ignored")
    else:
        states = (["alive"] if bound.causes else []) + (["free of any once-only event"] if bound.once else [])
        states += ["in their state"] if bound.records.followed else []
        given = "each subject's history up to" if bound.records.given_history else f"being {series(states)} at"
        methods.say(
            f"{opening}; the likelihood allowed for that delayed entry by conditioning on {given} entry"
            + methods.cite(*works)
        )
