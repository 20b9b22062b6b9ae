"""Covariates with blanks: imputed within the model, or by the user beforehand.

Either way a subject with a blank is a weighted sum of copies in which it is filled, as one with an unknown time is. So
each family's study of complete data serves, with everything that it combines with.
"""
