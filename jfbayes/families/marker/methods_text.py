"""A marker model in the words of a paper's methods."""

from jfbayes.errors import counted
from jfbayes.families.marker.bound import BoundMarkerModel
from jfbayes.interface.methods_text import SHARED, MethodsText, Regression, other_options


def _scale(study: BoundMarkerModel) -> str:
    """What the model takes to be normal."""
    power = study.spec.scale.power
    if power is None:
        return "survival time"
    return f"Box-Cox transform (power {power:g}) of survival time" if power else "log survival time"


def write(study: BoundMarkerModel, methods: MethodsText) -> None:
    spec = study.spec
    longer, marker = "A coefficient above 0 means a longer life.", f"mean {methods.labels.expression(spec.response)}"
    methods.regressions += [
        Regression("survival", study.designs["survival"], _scale(study), "coefficient", note=longer),
        Regression("marker", study.designs["marker"], marker, "coefficient"),
    ]
    others = other_options(spec, (*SHARED, "marker", "random", "survival", "transform", "delayed_entry"))
    cited = methods.cite("Piccorelli and Schluchter, 2012")
    methods.say(f"We fitted a joint model for a marker and survival{cited}{others}")
    methods.say(
        f"The marker, {methods.labels.expression(spec.response)}, followed a linear mixed model with normal errors, "
        f"whose mean {methods.depends(spec.formulas['marker'])}, with each subject's own random effects for "
        f"{methods.effects(spec.random)}"
    )
    methods.say(
        f"Those effects and the {_scale(study)} were jointly normal, and the mean of the latter "
        f"{methods.depends(spec.survival)}"
    )
    if late := int((study.data.entry > 0).sum()):
        done = "ignored" if spec.delayed_entry == "naive" else "allowed for by conditioning on being alive at entry"
        methods.say(f"{counted(late, 'subject')} entered after time 0, and that delayed entry was {done}")
    if study.data.reasons:
        methods.say("Drop-out counted as independent censoring")
