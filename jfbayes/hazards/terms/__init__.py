"""Special terms of a hazard's formula that add to its log rate."""

from jfbayes.hazards.terms.base import Setting, Term
from jfbayes.hazards.terms.groups import Groups
from jfbayes.hazards.terms.offset import Offset
from jfbayes.hazards.terms.smooth import Smooth
from jfbayes.hazards.terms.user import UserTerm

TERMS: dict[str, type[Term]] = {"offset": Offset, "centre": Groups, "smooth": Smooth, "user": UserTerm}

__all__ = ["TERMS", "Groups", "Offset", "Setting", "Smooth", "Term", "UserTerm"]
