"""An R file's tree of objects, mended where rdata would stop or would lose something."""

import re
from collections.abc import Iterator
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from jfbayes.tables.decoding import read_bytes

REPEAT = "\0"  # Marks a repeated name, since rdata keeps columns in a dict. R's own text cannot hold it.
_CODE = {"CLO", "ENV", "BCODE", "EXTPTR", "WEAKREF", "PROM"}
# Types that only code holds and rdata lacks, each with one that is stored alike: the base namespace, an unbound
# value and a package's environment.
_STORED_LIKE = {250: 241, 252: 251, 248: 249}


def parse(parser: Any, path: Path) -> Any:
    """`parser` is rdata's module of that name."""
    compact = {**parser.DEFAULT_ALTREP_MAP, b"deferred_string": lambda state: _numbers_as_text(parser, state)}
    try:
        parsed = parser.parse_file(path, altrep_constructor_dict=compact)
    except ValueError as error:
        if "RObjectType" not in str(error) or not (header := re.match(rb"(RDX\d\n)?X\n", content := read_bytes(path))):
            raise
        parsed = _parse_with_code(memoryview(content)[header.end() :], compact)
    for item in _objects(parsed.object):
        if item.info.type.name in _CODE:  # They are no data, and rdata cannot convert some of them.
            item.info = replace(item.info, type=parser.RObjectType.NILVALUE, object=False)
            item.value = item.attributes = None
        elif item.info.type.name == "VEC" and item.info.object:
            _mark_repeats(item.attributes)
    return parsed


def _numbers_as_text(parser: Any, state: Any) -> Any:
    """R stores as.character(x) as the numbers, and rdata would spell out their NA."""
    numbers = state.value[0].value
    missing = np.isnan(np.ma.filled(np.ma.asarray(numbers, dtype=float), np.nan))
    state.value[0].value = np.where(missing, 0, np.ma.getdata(numbers))
    info, cells = parser.DEFAULT_ALTREP_MAP[b"deferred_string"](state)
    for place in np.flatnonzero(missing):
        cells[place].value = None
    return info, cells


def _parse_with_code(content: memoryview, compact: dict[bytes, Any]) -> Any:
    """Rdata has no public way to add a type, so only files that need one come here."""
    base: Any = import_module("rdata.parser._xdr").ParserXDR
    headless = {kind.value for kind in import_module("rdata.parser._parser").BYTECODE_SPECIAL_SET}

    class Parser(base):
        at_header = False

        def parse_R_object(self, *lists: Any, info_int: int | None = None) -> Any:
            self.at_header = info_int not in headless
            return super().parse_R_object(*lists, info_int=info_int)

        def parse_int(self) -> int:
            number, at_header, self.at_header = super().parse_int(), self.at_header, False
            return _STORED_LIKE.get(number, number) if at_header else number

    return Parser(content, expand_altrep=True, altrep_constructor_dict=compact).parse_all()


def _objects(root: Any) -> Iterator[Any]:
    """Each object once, and before its parts, which are skipped if the caller removes them."""
    pending, seen = [root], set()
    while pending:
        item = pending.pop()
        if not hasattr(item, "info") or id(item) in seen:
            continue
        seen.add(id(item))
        yield item
        if item.info.type.name != "STR" and isinstance(item.value, list | tuple):
            pending += item.value
        pending += [item.attributes, item.referenced_object]


def _mark_repeats(attributes: Any) -> None:
    while attributes is not None and attributes.info.type.name == "LIST":
        symbol, (names, attributes) = attributes.tag.referenced_object or attributes.tag, attributes.value
        if symbol.value.value == b"names":
            seen = set()
            for place, cell in enumerate(names.value):
                if (name := cell.value or b"") in seen:
                    name += f"{REPEAT}{place}".encode()
                seen.add(name)
                cell.value = name
