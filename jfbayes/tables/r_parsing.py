"""An R file's tree of objects, for `r_files`, mended where rdata would stop or would lose something."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from jfbayes.errors import DataError
from jfbayes.tables.decoding import read_bytes

REPEAT = "\0"  # Marks a repeated name, since rdata keeps columns in a dict. R's own text cannot hold it.
_TABLES = {b"data.frame", b"ratetable"}
_CODE = {"CLO", "ENV", "BCODE", "EXTPTR", "PROM", "LANG", "EXPR", "DOT"}
_WEAK_REFERENCE, _RAW, _NAMED_PAIR = 23, 24, 0x402
# Types that rdata lacks, each with one that is stored alike. The last three are the base namespace, an unbound value
# and a package's environment.
_STORED_LIKE = {_WEAK_REFERENCE: 25, _RAW: 9, 250: 241, 252: 251, 248: 249}
_FORMS = {b"X": ("_xdr", "ParserXDR"), b"A": ("_ascii", "ParserASCII"), b"B": ("_binary", "ParserBinary")}
_BYTES, _LATIN1, _UTF8 = 2, 4, 8  # The marks of a string's encoding.
# R reads what is marked Latin-1 as Windows Western, which has letters and dashes where Latin-1 has control codes.
_WESTERN = {code: bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(0x80, 0xA0)}


def parse(parser: Any, path: Path, encoding: str | None) -> dict[str, Any]:
    """A file's objects by name, with text in UTF-8. All but tables are None. `parser` is that of rdata."""
    parsed = _parse(parser, read_bytes(path))
    recode = partial(_recode, path.name, encoding, parsed.extra.encoding or "")
    found = {}
    for cell, item in _members(parsed.object):
        name = path.stem if cell is None else recode(cell).decode()
        found[name] = item if _is_table(item) else None
        for part in _objects(found[name]):
            if (kind := part.info.type.name) in _CODE:  # They are no data, and rdata cannot convert some of them.
                part.info = replace(part.info, type=parser.RObjectType.NILVALUE, object=False)
                part.value = part.attributes = None
            elif kind == "VEC" and part.info.object and (names := _attribute(part, b"names")):
                _mark_repeats(names)
            elif kind in ("STR", "CHAR"):
                for text in part.value if kind == "STR" else [part]:
                    recode(text)
    return found


def _parse(parser: Any, content: bytes) -> Any:
    compact = dict(parser.DEFAULT_ALTREP_MAP)
    compact[b"wrap_list"] = compact[b"wrap_real"]
    compact[b"deferred_string"] = partial(_numbers_as_text, parser)
    for name in (b"compact_intseq", b"compact_realseq"):
        compact[name] = partial(_sequence, parser, name)
    if not (header := re.match(rb"(RD[XAB]\d\r?\n)?([XAB])\r?\n", content)):
        raise ValueError("it is not a file that R's save() or saveRDS() wrote")
    try:
        return parser.parse_data(content, altrep_constructor_dict=compact, extension=".rda" if header[1] else ".rds")
    except Exception:  # Once it has lost its place in byte code, it fails in any way.
        lenient, body = _with_all_types(parser, header[2]), memoryview(content)[header.end() :]
        return lenient(body, expand_altrep=True, altrep_constructor_dict=compact).parse_all()


def _sequence(parser: Any, name: bytes, state: Any) -> Any:
    """Rdata cuts a falling sequence short."""
    length, start, step = state.value
    info, first = parser.DEFAULT_ALTREP_MAP[name](replace(state, value=np.array([1, start, 1])))
    return info, (start + step * np.arange(int(length))).astype(first.dtype)


def _numbers_as_text(parser: Any, state: Any) -> Any:
    """R stores as.character(x) as the numbers, and rdata spells them in another way."""
    stored, penalty = state.value
    numbers = np.ma.getdata(stored.value)
    if numbers.dtype.kind == "i":
        missing, texts = np.ma.getmaskarray(stored.value), (str(number) for number in numbers.tolist())
    else:
        missing, scipen = np.isnan(numbers), int(penalty.value[0])
        texts = (_double_as_text(number, scipen) for number in numbers.tolist())
    info = replace(stored.info, type=parser.RObjectType.STR, object=False, attributes=False, gp=0)
    cell = replace(info, type=parser.RObjectType.CHAR)
    return info, [
        parser.RObject(cell, None if absent else text.encode(), None)
        for text, absent in zip(texts, missing, strict=True)
    ]


def _double_as_text(number: float, penalty: int) -> str:
    """A number as R writes it: 15 digits, with an exponent if that is shorter by more than the option scipen."""
    if not np.isfinite(number):
        return "-Inf" if number < 0 else "Inf"
    rounded = float(f"{number + 0.0:.15g}")
    fixed, scientific = np.format_float_positional(rounded, trim="-"), np.format_float_scientific(rounded, trim="-")
    if len(fixed) - len(scientific) > penalty:
        return scientific
    return f"{number:.0f}" if abs(number) >= 1e15 else fixed


def _with_all_types(parser: Any, form: bytes) -> Any:
    """Rdata has no public way to add a type, so only files that need one come here."""
    module, name = _FORMS[form]
    base: Any = getattr(import_module(f"rdata.parser.{module}"), name)
    internals = import_module("rdata.parser._parser")
    headless = {kind.value for kind in internals.BYTECODE_SPECIAL_SET}

    class Parser(base):
        header: int | None = None  # The type was read ahead, and is handed to rdata's next read.
        kind = 0

        def parse_R_object(self, references: Any = None, repeats: Any = None, info_int: int | None = None) -> Any:
            references = [] if references is None else references
            if info_int in headless:
                return super().parse_R_object(references, repeats, info_int)
            header, links = super().parse_int(), []
            while header & 0x7FF == _NAMED_PAIR:  # Rdata recurses, which a workspace of many objects is too deep for.
                links.append((header, self.parse_R_object(references), self.parse_R_object(references)))
                header = super().parse_int()
            self.kind = kind = header & 0xFF
            self.header = header - kind + _STORED_LIKE.get(kind, kind)
            if kind == _WEAK_REFERENCE:
                references.append(None)
            item = super().parse_R_object(references)  # Byte code in here has a list of repeats to itself.
            if kind == _RAW:
                item.info.type = parser.RObjectType.INT
                item.value = np.frombuffer(item.value, np.uint8).astype(np.int32)
            for header, tag, value in reversed(links):
                item = parser.RObject(internals.parse_r_object_info(header), (value, item), None, tag)
            return item

        def parse_int(self) -> int:
            header, self.header = self.header, None
            return super().parse_int() if header is None else header

        def parse_string(self, length: int) -> bytes:
            if self.kind == _RAW and form == b"A":  # As text, a byte is a line.
                return bytes(int(self._readline(), 16) for _ in range(length))
            return super().parse_string(length)

    return Parser


def _pairs(pairs: Any) -> Iterator[tuple[Any, Any]]:
    """The cell that holds each name of a pairlist, and its value."""
    while pairs is not None and pairs.info.type.name == "LIST" and pairs.tag is not None:
        yield (pairs.tag.referenced_object or pairs.tag).value, pairs.value[0]
        pairs = pairs.value[1]


def _attribute(item: Any, name: bytes) -> list[Any]:
    """The cells of an attribute that is text."""
    found = (value for cell, value in _pairs(item.attributes) if cell.value == name and value.info.type.name == "STR")
    return next((value.value for value in found), [])


def _is_table(item: Any) -> bool:
    return any(cell.value in _TABLES for cell in _attribute(item, b"class"))


def _members(root: Any) -> list[tuple[Any, Any]]:
    """The objects of a workspace or a named list, each with the cell of its name; or else the root alone."""
    if root.info.type.name == "VEC" and not _is_table(root) and (names := _attribute(root, b"names")):
        return list(zip(names, root.value, strict=True))
    return list(_pairs(root)) or [(None, root)]


def _objects(root: Any) -> Iterator[Any]:
    """Each object once, and before its parts, which are skipped if the caller removes them."""
    pending, seen = [root], set()
    while pending:
        item = pending.pop()
        if not hasattr(item, "info") or id(item) in seen:
            continue
        seen.add(id(item))
        yield item
        if item.info.type.name != "STR":
            pending += item.value if isinstance(item.value, list | tuple) else [item.value]
        pending += [item.attributes, item.tag, item.referenced_object]


def _recode(file: str, given: str | None, native: str, cell: Any) -> bytes:
    """Put a string in UTF-8. `given` overrides the file, but for text that is marked as UTF-8 and is valid as that."""
    if cell.value is None or (cell.value.isascii() and not cell.info.gp & _BYTES):
        return cell.value or b""
    unstated = native.upper() in ("", "ASCII", "US-ASCII", "ANSI_X3.4-1968", "UNKNOWN")
    chosen = given or ("latin-1" if cell.info.gp & _LATIN1 else "utf-8" if unstated else native)
    for encoding in ["utf-8", given or "utf-8"] if cell.info.gp & _UTF8 else [chosen]:
        try:
            text = cell.value.decode(encoding)
        except (UnicodeDecodeError, LookupError):
            continue
        cell.value = (text.translate(_WESTERN) if codecs.lookup(encoding).name == "iso8859-1" else text).encode()
        cell.info = replace(cell.info, gp=_UTF8)
        return cell.value
    raise DataError(f'{file} has text that is not {chosen}. Pass the encoding that it has, such as encoding="cp1252".')


def _mark_repeats(names: list[Any]) -> None:
    seen = set()
    for place, cell in enumerate(names):
        if (name := cell.value or b"") in seen:
            name += f"{REPEAT}{place}".encode()
        seen.add(name)
        cell.value = name
