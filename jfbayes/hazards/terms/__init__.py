"""Special terms of a hazard's formula that add to its log rate. Each file holds one."""

from jfbayes.hazards.terms.base import Setting, Term
from jfbayes.hazards.terms.centre import Centre
from jfbayes.hazards.terms.offset import Offset
from jfbayes.hazards.terms.user import UserTerm

TERMS: dict[str, type[Term]] = {"offset": Offset, "centre": Centre, "user": UserTerm}

__all__ = ["TERMS", "Centre", "Setting", "Term", "UserTerm"]
