from functools import partial

import numpy as np
import pytest

import jfbayes as jf
from benchmarks.studies.omitted_terms import cohort
from tests.support import SEED

MODEL = jf.FrailtyModel(*[jf.Hazard("arm + z", jf.Exponential())] * 2)
check_of = partial(jf.Estimate.check, replicates=200, seed=SEED)


# Each fault is ten or more standard errors in size, so that no seed misses it.
@pytest.mark.parametrize(
    ("fault", "row", "advice"),
    [
        (
            {"recurrent": lambda p: 1.0 * p.arm * p.z},
            "interaction recurrent[arm:z]",
            "interaction arm:z to the recurrent",
        ),
        ({"terminal": lambda p: 1.8 * p.arm * p.z}, "interaction terminal[arm:z]", "interaction arm:z to the terminal"),
        ({"recurrent": lambda p: 0.6 * p.w}, "recurrent by w, which is left out", "add w to the recurrent"),
        ({"recurrent": lambda p: 1.0 * p.effect}, "recurrent between levels of centre", "add (1 | centre)"),
        ({"theta": lambda p: np.where(p.arm, 2.5, 0.1)}, "spread of counts by arm = 1", "no term for that"),
        ({"recurrent": lambda p: 0.35 * p.w**2}, "recurrent by a curve in w, which is left out", "add s(w) to the"),
    ],
    ids=["interaction", "interaction in death", "column", "centres", "spread", "curved column"],
)
def test_a_missing_term_is_flagged_and_named(rng, fault, row, advice):
    check = check_of(MODEL.optimize(cohort(rng, fault)))
    assert row in set(check.table.query("flagged")["statistic"])
    assert advice in " ".join(str(check).split())


@pytest.mark.long
def test_an_effect_that_differs_between_the_models_groups_is_flagged(rng):
    data = cohort(rng, {"recurrent": lambda p: 2.0 * (p.arm - 0.5) * p.effect})
    row, rows = "recurrent[arm] between levels of centre", []
    for term in ("(1 | centre)", "(1 + arm || centre)"):
        model = MODEL.replace(recurrent=jf.Hazard(f"arm + z + {term}", jf.Exponential()))
        rows.append(check_of(model.optimize(data)).table.set_index("statistic")["flagged"])
    assert rows[0][row]
    assert row not in rows[1]


def test_a_column_that_only_records_an_outcome_is_not_offered_as_a_covariate(rng):
    table = cohort(rng, {}).frame
    table = table.assign(total=table.groupby("id")["event"].transform("sum"))
    data = jf.read_events(table, id="id", stop="stop", event="event", terminal="death")
    rows = check_of(MODEL.optimize(data)).table["statistic"]
    assert not rows.str.contains("total").any()
