"""R's saved objects, as the `rdata` package parses them."""

import re
import struct
import sys
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np
from rdata.parser import DEFAULT_ALTREP_MAP, CharFlags, RData, RObject, RObjectInfo, RObjectType
from rdata.parser._ascii import ParserASCII
from rdata.parser._binary import ParserBinary
from rdata.parser._parser import BYTECODE_SPECIAL_SET, Parser, parse_r_object_info
from rdata.parser._xdr import ParserXDR

# The types in R's serialize.c that `rdata` lacks.
_WEAK_REFERENCE, _RAW, _PACKAGE, _BASE_NAMESPACE, _UNBOUND = 23, 24, 248, 250, 252
_STRING, _HAS_ATTRIBUTES = RObjectType.CHAR.value, 1 << 9
_IN_BYTECODE = {kind.value for kind in BYTECODE_SPECIAL_SET}
# A workspace is a linked list, which is parsed by recursion.
_DEEPEST = 200_000

_string_info = cache(parse_r_object_info)


class _Tolerant(Parser):
    """A file has no index, so every object beside the table must be parsed to get past it."""

    _put_back: int | None = None

    def parse_int(self) -> int:
        number, self._put_back = self._put_back, None
        return self._next_int() if number is None else number

    def _next_int(self) -> int:
        return super().parse_int()

    def parse_R_object(
        self,
        reference_list: list[RObject] | None = None,
        bytecode_rep_list: list[RObject | None] | None = None,
        info_int: int | None = None,
    ) -> RObject:
        references = [] if reference_list is None else reference_list
        if info_int == RObjectType.ATTRLIST.value:
            info_int = RObjectType.ATTRLANG.value  # which is laid out alike
        if info_int in _IN_BYTECODE:
            return super().parse_R_object(references, bytecode_rep_list, info_int)
        flags = self.parse_int()
        kind = flags & 0xFF
        if kind == _STRING and not flags & _HAS_ATTRIBUTES:  # each cell of text is an object
            length = self._next_int()
            return RObject(
                _string_info(flags), self.parse_string(length) if length >= 0 else None, None
            )
        if kind not in (_WEAK_REFERENCE, _RAW, _BASE_NAMESPACE, _UNBOUND):
            # A package's environment is laid out like a namespace.
            self._put_back = RObjectType.NAMESPACE.value if kind == _PACKAGE else flags
            return super().parse_R_object(references)  # byte code within it begins afresh
        found = RObject(RObjectInfo(RObjectType.NIL, False, False, False, 0, 0), None, None)
        if kind == _WEAK_REFERENCE:
            references.append(found)
        elif kind == _RAW:
            found.info.type, found.value = RObjectType.RAW, self._parse_raw(self.parse_int())
        if flags & _HAS_ATTRIBUTES:
            found.attributes = self.parse_R_object(references)
        return found

    def _parse_raw(self, length: int) -> Any:
        return np.frombuffer(self.parse_string(length), np.uint8)


class _Portable(_Tolerant, ParserXDR):
    def _next_int(self) -> int:
        """Many times quicker than through an array."""
        return int(struct.unpack(">i", self.file.read(4))[0])


class _Native(_Tolerant, ParserBinary):
    pass


class _Text(_Tolerant, ParserASCII):
    def _parse_raw(self, length: int) -> Any:
        return np.array([int(self._readline(), 16) for _ in range(length)], np.uint8)


_PARSERS: dict[bytes, Callable[..., Parser]] = {b"X": _Portable, b"B": _Native, b"A": _Text}


def parse(content: bytes) -> RData:
    header = re.match(rb"(?:RD[ABX][23]\r?\n)?([ABX])\r?\n", content)
    assert header
    # Compact vectors are expanded when they are needed, as those of packages cannot be.
    parser = _PARSERS[header[1]](
        memoryview(content)[header.end() :], expand_altrep=False, altrep_constructor_dict={}
    )
    usual = sys.getrecursionlimit()
    sys.setrecursionlimit(max(usual, _DEEPEST))
    try:
        return parser.parse_all()
    except (IndexError, struct.error):
        raise EOFError("the file ends too soon") from None
    finally:
        sys.setrecursionlimit(usual)


def tagged(pairs: RObject | None) -> Iterator[tuple[bytes, RObject]]:
    """The names and values in a workspace, or in an object's attributes."""
    while pairs is not None and pairs.info.type is RObjectType.LIST:
        if pairs.tag is not None:
            yield (pairs.tag.referenced_object or pairs.tag).value.value, pairs.value[0]
        pairs = pairs.value[1]


def attributes(found: RObject) -> dict[bytes, RObject]:
    is_compact = found.info.type is RObjectType.ALTREP
    return dict(tagged(found.value[2] if is_compact else found.attributes))


def classes(found: RObject) -> set[bytes | None]:
    named = attributes(found).get(b"class")
    return {text.value for text in expanded(named).value} if named else set()


def expanded(found: RObject) -> RObject:
    """The vector in full, if R stored it in a compact form that is known."""
    if found.info.type is not RObjectType.ALTREP:
        return found
    about, state, own_attributes = found.value
    name = (about.value[0].referenced_object or about.value[0]).value.value
    if name.startswith(b"wrap_"):
        inner = expanded(state.value[0])
        return RObject(inner.info, inner.value, own_attributes)
    if name == b"deferred_string":
        # `rdata` would spell out a missing number.
        numbers = np.ma.filled(expanded(state.value[0]).value.astype(float), np.nan)
        letters = RObjectInfo(RObjectType.CHAR, False, False, False, CharFlags.ASCII, 0)
        texts = [RObject(letters, None if np.isnan(x) else b"%.15g" % x, None) for x in numbers]
        return RObject(
            RObjectInfo(RObjectType.STR, False, False, False, 0, 0), texts, own_attributes
        )
    if name in DEFAULT_ALTREP_MAP:
        return RObject(*DEFAULT_ALTREP_MAP[name](state), own_attributes)
    return found
