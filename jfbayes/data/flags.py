"""Which rows end in a recurrence, a death or a drop-out, from the readers' 0/1 columns and status codes."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jfbayes import limits
from jfbayes.errors import DataError, counted, listing
from jfbayes.tables.cells import code_key, distinct, is_blank, label, spread
from jfbayes.tables.columns import Ids, fold, where

Key = float | str
Flag = str | tuple[str, Any] | list[Any]
Flags = Flag | Mapping[str, Flag]

YES: set[Key] = {1.0, "yes", "y", "t"}
NO: set[Key] = {0.0, "no", "n", "f"}
CENSORING = NO | {"none", "alive", "cens", "censor", "censored", "censoring", "no event", "end of follow-up"}


def split_flag(flag: Flag, role: str) -> tuple[str, list[Any] | None]:
    """A flag's column, and its codes if it is a status column."""
    if isinstance(flag, str):
        return flag, None
    if isinstance(flag, tuple | list) and len(flag) == 2 and isinstance(flag[0], str) and (codes := _listed(flag[1])):
        return flag[0], codes
    raise DataError(
        f'{role} must name a 0/1 column, or be a column and its codes such as ("status", 1) or ("status", [2, 3]), '
        f"not {str(flag)[:60]}."
    )


def by_role(argument: str, given: Flags | None) -> dict[str, Flag]:
    """An argument's flags by role: "event", or for named types "event[stroke]"."""
    if not isinstance(given, Mapping):
        return {} if given is None else {argument: given}
    if not given or not all(isinstance(name, str) and name.strip() for name in given):
        raise DataError(f'{argument} must give each type a name, as in {{"stroke": ("status", 2)}}, not {given!r}.')
    require_few_types(given, f"{argument}=")
    return {f"{argument}[{name}]": flag for name, flag in given.items()}


def require_few_types(names: Collection[str], where: str) -> None:
    if len(names) > limits.TYPES:
        raise DataError(
            f"{where} has {len(names):,} types ({listing(names, 3)}), and the limit is {limits.TYPES}. "
            "Merge them into a few groups."
        )


def kind_of(role: str) -> str:
    """The argument that a role came from: "event" for "event[stroke]"."""
    return role.partition("[")[0]


def type_of(role: str) -> str:
    """The name in a role's brackets, if any."""
    return role.partition("[")[2][:-1]


def type_names(given: Flags | None, unnamed: str) -> tuple[str, ...]:
    return () if given is None else tuple(given) if isinstance(given, Mapping) else (unnamed,)


def _listed(codes: Any) -> list[Any]:
    return [] if codes is None else list(codes) if pd.api.types.is_list_like(codes) else [codes]


def read_flags(
    frame: pd.DataFrame, flags: dict[str, tuple[str, list[Any] | None]], censored: Any, ids: Ids
) -> tuple[dict[str, np.ndarray], dict[str, dict[str, list[str]]], list[str]]:
    """A mask for each role; the roles of each column's codes; and warnings about codes that nothing accounts for."""
    masks: dict[str, np.ndarray] = {}
    meanings, doubts = {}, []
    for name in dict.fromkeys(column for column, _ in flags.values()):
        roles = {role: codes for role, (column, codes) in flags.items() if column == name}
        rows, values = distinct(frame[name])
        texts, keys = [label(value) for value in values], [code_key(value) for value in values]
        if (missing := spread(map(is_blank, texts), rows, True, bool)).any():
            raise DataError(
                f"Column {name!r} ({' and '.join(roles)}) is missing in {where(missing, ids)}. "
                "Fill it in, with 0 or the censoring code where nothing happened."
            )
        for role in roles:
            if roles[role] is None:
                _require_binary(name, role, keys, texts, rows, ids)
        declared = declared_codes(censored, name)
        wanted = _wanted(name, roles, dict(zip(texts, keys, strict=True)), declared)
        masks |= {role: spread([key in meant for key in keys], rows, False, bool) for role, meant in wanted.items()}
        spelt = {code_key(code): label(code) for codes in roles.values() for code in codes or ()}
        spelt |= dict(zip(keys, texts, strict=True))
        order = sorted(spelt, key=lambda key: (isinstance(key, str), key))
        meanings[name] = {spelt[key]: [role for role in roles if key in wanted[role]] for key in order}
        if None not in roles.values() and (unknown := _unaccounted(keys, set().union(*wanted.values()), declared)):
            shown = sorted({text for text, key in zip(texts, keys, strict=True) if key in unknown})
            count = int(spread([key in unknown for key in keys], rows, False, bool).sum())
            doubts.append(
                f"In column {name!r}, code {listing(shown)} ({counted(count, 'row')}) is not accounted for, and counts "
                "as censoring. If that is right, list it in censored=; if not, add it to the codes of what happened."
            )
    return masks, meanings, doubts


def declared_codes(censored: Any, name: str) -> set[Key]:
    if isinstance(censored, Mapping):
        censored = next((codes for column, codes in censored.items() if fold(column) == fold(name)), None)
    return {code_key(code) for code in _listed(censored)}


def _wanted(
    name: str, roles: dict[str, list[Any] | None], present: dict[str, Key], declared: set[Key]
) -> dict[str, set[Key]]:
    """The codes of each role in one column."""
    keys = set(present.values())
    wanted = {role: YES & keys if codes is None else set(map(code_key, codes)) for role, codes in roles.items()}
    explained = keys <= declared.union(*wanted.values())
    claimed: dict[tuple[str, Key], str] = {}
    for role, meant in wanted.items():
        if (codes := roles[role]) is not None:
            if not explained and {type(key) for key in meant}.isdisjoint(map(type, keys)):
                raise DataError(
                    f"Column {name!r} never has {role}'s code {listing(codes)}: its values are "
                    f"{listing(sorted(present), 10)}. Give the code as the column spells it."
                )
            if both := meant & declared:
                raise DataError(f"Code {listing(map(label, both))} is given both for {role} and as censored.")
        for key in meant:  # An event may also be a death, but it cannot be of two types.
            if kind_of(role) != "at_risk" and (other := claimed.setdefault((kind_of(role), key), role)) != role:
                raise DataError(
                    f"In column {name!r}, code {label(key)} is claimed by both {other} and {role}. Give each code "
                    "to one type; if two can happen at once, use a 0/1 column for each."
                )
    return wanted


def _unaccounted(keys: list[Key], used: set[Key], declared: set[Key]) -> set[Key]:
    left, numeric = set(keys) - used, [key for key in keys if isinstance(key, float)]
    # A lone leftover below every code in use, such as the 1 of a 1/2 status, can only be censoring.
    if not declared and used <= set(numeric) and left == set(sorted(numeric)[:1]):
        return set()
    return left - declared - CENSORING


def describe_codes(codes: Mapping[str, list[str]]) -> str:
    """What one column's codes were taken for."""
    nouns = {"event": "recurrence", "terminal": "death", "dropout": "drop-out", "at_risk": "at risk"}
    nouns["found"] = "found"
    groups: dict[str, list[str]] = {}
    for code, roles in codes.items():
        words = [nouns[kind_of(role)] + (f" ({type_of(role)})" if type_of(role) else "") for role in roles]
        groups.setdefault(" and ".join(dict.fromkeys(words)), []).append(code)
    kinds = {kind_of(role) for roles in codes.values() for role in roles}
    rest = "censored" if kinds & {"terminal", "dropout"} else "not at risk" if "at_risk" in kinds else "no event"
    return "; ".join(f"{', '.join(members)} = {meaning or rest}" for meaning, members in groups.items())


def _require_binary(name: str, role: str, keys: list[Any], texts: list[str], rows: np.ndarray, ids: Ids) -> None:
    if set(keys) <= YES | NO:
        return
    if set(keys) <= {1.0, 2.0}:
        raise DataError(
            f"Column {name!r} ({role}) is coded 1/2, and either code could mean that it happened. "
            f"Say which: {role}=({name!r}, 2) or {role}=({name!r}, 1)."
        )
    odd = [key not in YES | NO for key in keys]
    shown = sorted(text for text, bad in zip(texts, odd, strict=True) if bad)
    raise DataError(
        f"Column {name!r} ({role}) must be 0/1, true/false or yes/no, but has {listing(shown)} in "
        f"{where(spread(odd, rows, False, bool), ids)}. For a status column, give its codes: {role}=({name!r}, code)."
    )
