"""Ascertainment: the rules by which subjects were selected for their events, and each subject's window.

Every rule is imported here, so that a spec or a saved fit can find it by name.
"""

from jfbayes.hazards.selection.rules import AtLeastOneEvent, NoEventBefore, SelectionRule

__all__ = ["AtLeastOneEvent", "NoEventBefore", "SelectionRule"]
