"""Sizes past which every layer refuses at once, instead of exhausting memory. docs/data.md lists them."""

ROWS = 50_000_000
DESIGN_COLUMNS = 500
DESIGN_CELLS = 500_000_000
FORMULA_CHARACTERS = 10_000
KNOTS = 200
BRESLOW_JUMPS = 10_000
TYPES = 100  # Of recurrent event in the data; and as many causes of death.
HAZARDS = 50  # In one model. Each is compiled on its own.
RANDOM_EFFECTS = 10
GRADES = 50  # Of an ordinal marker.
CHAINS = 256
DRAWS = 1_000_000
CELLS_ON_REQUEST = 500_000_000  # Draws times subjects, parameters or points of a curve.
TIMES = 100_000  # Of one curve. Each is a step of the engine for every node, whatever the draws.
CELLS_BY_DEFAULT = 20_000_000
FILE_BYTES = 8_000_000_000  # After decompression.
FACTOR_LEVELS = 200
FORMULA_EXPANSION = 20_000  # Products of terms that a formula may ask for, before duplicates are merged.
POLYNOMIAL_DEGREE = 20
LIFE_TABLE_CELLS = 20_000_000
CENTRES = 10_000
GROUP_EFFECTS = 6  # In one term, such as (1 + x | centre).
LINKED_EFFECTS = 3_000  # Of groups that subjects tie together, for Laplace's approximation.
SMOOTH_KNOTS = 50
SMOOTH_LEVELS = 20  # Of by=.
PIECES = 20_000_000  # Intervals, once they are cut for effects that vary with time.
COMPLETED_ROWS = 20_000_000  # In the copies of the records over which unknown times or blanks are integrated.
MODES = 8  # Of a posterior, after which the search for more stops.
STATES = 2_000  # Combinations of counts of previous events that a prediction follows.
NODES = 50_000_000  # Times at which a hazard is evaluated, over all subjects, when markers are linked to it.
