"""Ascertainment: the rules by which subjects were selected for their events, and each subject's window."""
