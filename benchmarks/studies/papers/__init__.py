"""The source papers' simulation studies, repeated."""
