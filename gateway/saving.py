"""How a part of the gateway writes out its fields for an upgrade, and takes them back in the new program.

A *part* is an object whose class says what to keep:

    class Countdown:
        SAVED = Fields(warned=bool, _not_before=float, remade="_lead")

The new program makes the part as usual, which sets the `remade` fields, and `restore` fills in the others.
A part that needs more than that has methods of its own, `save() -> Record` and `restore(record)`.

A field's type may be a scalar, bytes, a socket, an enum, a path, a pattern, an attrs class, a named tuple or
a part, or a container or union of those. Only the declared type decides what is made of a record.

Names are the handover's format: those of fields, less any leading `_`, of enum members, and of the classes in
a union. A field that a record lacks keeps its default, or the value that its part was made with. An attrs
class leaves out its empty defaults, so those are format too. Any other change needs a migration in
`upgrade/handover.py`.
"""

import re
import socket
from collections import deque
from collections.abc import Callable, Mapping
from enum import Enum
from functools import cache, cached_property, partial
from operator import setitem
from pathlib import Path
from types import MappingProxyType, NoneType, UnionType
from typing import Any, Literal, NamedTuple, TypeVar, Union, get_args, get_origin, get_type_hints

import attrs

T = TypeVar("T")
Record = dict[str, Any]  # what JSON can hold, bytes and sockets
_SCALARS = (bool, int, float, str, socket.socket)
_SHORT = 64  # up to so many bytes are written as Latin-1 text


class BadRecord(ValueError):
    """A record does not fit the fields of this program. The message quotes no value."""


class _Codec(NamedTuple):
    write: Callable[[Any], Any]
    read: Callable[[Any, Any], Any]  # takes what was written, and the value that the field has now


class Fields:
    """The fields that an upgrade keeps, with their types, and the names of those that are `remade`.

    Every session waits while this runs for each of its parts, so a scalar is copied without a call.
    """

    def __init__(self, *, remade: str = "", **types: Any) -> None:
        self.types = types
        self.remade = frozenset(remade.split())

    @cached_property
    def _by_key(self) -> dict[str, tuple[str, frozenset[type], _Codec]]:
        return {name.lstrip("_"): (name, _as_is(kind), _codec(kind)) for name, kind in self.types.items()}

    def save(self, part: object, unless: Mapping[str, object] = MappingProxyType({})) -> Record:
        """A field that has its very value in `unless` is left out."""
        return {
            key: value if type(value) in as_is else codec.write(value)
            for key, (name, as_is, codec) in self._by_key.items()
            if (value := getattr(part, name)) is not unless.get(name, self)
        }

    def restore(self, part: object, record: Record) -> None:
        self._read(record, part, setattr, part)

    def read(self, record: Record) -> dict[str, Any]:
        """The values in a record, by the names of their fields."""
        values: dict[str, Any] = {}
        self._read(record, None, setitem, values)
        return values

    def _read(self, record: Record, part: object, put: Callable[[Any, str, Any], None], into: object) -> None:
        by_key, key = self._by_key, ""
        try:
            for key, written in record.items():
                name, as_is, codec = by_key[key]
                put(
                    into,
                    name,
                    written if type(written) in as_is else codec.read(written, getattr(part, name, None)),
                )
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise BadRecord(
                f"{key}: {error if key in by_key else 'this program has no such field'}"
            ) from None


def _as_is(kind: Any) -> frozenset[type]:
    """The types of those values of a field that are their own record."""
    kinds = get_args(kind) if get_origin(kind) in (Union, UnionType) else (kind,)
    is_tagged = len(set(kinds) - {NoneType}) > 1
    return frozenset(each for each in kinds if each is NoneType or (each in _SCALARS and not is_tagged))


def save(part: Any) -> Record:
    record: Record = part.save() if hasattr(part, "save") else part.SAVED.save(part)
    return record


def restore(part: T, record: Record) -> T:
    if hasattr(part, "restore"):
        part.restore(record)
    else:
        part.SAVED.restore(part, record)  # type: ignore[attr-defined]
    return part


def write(kind: Any, value: object) -> Any:
    """Write out one value of that type."""
    return _codec(kind).write(value)


def read(kind: Any, written: object) -> Any:
    return _codec(kind).read(written, None)


@cache
def _codec(kind: Any) -> _Codec:
    if kind == Record:
        return _Codec(lambda record: record, lambda written, _: _checked(written, dict))
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        return _union(arguments)
    if origin is Literal:
        return _choice({each: each for each in arguments})
    if origin is re.Pattern:
        return _Codec(lambda each: [each.pattern, each.flags], lambda written, _: re.compile(*written))
    if origin is tuple and ... not in arguments:
        return _row(arguments, tuple)
    if origin in (list, tuple, set, frozenset, deque):
        return _collection(origin, _codec(arguments[0]))
    if origin and issubclass(origin, Mapping):
        return _mapping(_row(arguments, tuple))
    if kind in _SCALARS:
        allowed = (float, int) if kind is float else kind
        return _Codec(lambda value: value, lambda written, _: _checked(written, allowed))
    if kind is bytes:
        return _Codec(_write_bytes, _read_bytes)
    if kind is bytearray:
        return _Codec(_write_bytes, lambda written, now: bytearray(_read_bytes(written, now)))
    if kind is Path:
        return _Codec(str, lambda written, _: Path(written))
    if hasattr(kind, "SAVED") or hasattr(kind, "restore"):
        return _part(kind)
    if attrs.has(kind):
        return _attrs(kind)
    if isinstance(kind, type) and issubclass(kind, Enum):
        return _choice({member.name.lower(): member for member in kind})
    if hasattr(kind, "_fields"):
        return _row(tuple(get_type_hints(kind).values()), kind._make)
    raise TypeError(f"a field of type {kind} cannot be saved")


def _checked(written: Any, kind: type | tuple[type, ...]) -> Any:
    if not isinstance(written, kind):
        raise BadRecord(f"a value of type {type(written).__name__} does not belong here")
    return written


def _write_bytes(data: bytes) -> str | bytes:
    return data.decode("latin-1") if len(data) <= _SHORT else bytes(data)


def _read_bytes(written: str | bytes, _: object) -> bytes:
    return written.encode("latin-1") if type(written) is str else bytes(_checked(written, bytes))


def _choice(by_name: dict[str, Any]) -> _Codec:
    def read(written: str, _: object) -> Any:
        if written not in by_name:
            raise BadRecord(f"it is none of {', '.join(by_name)}")
        return by_name[written]

    return _Codec({value: name for name, value in by_name.items()}.__getitem__, read)


def _union(kinds: tuple[Any, ...]) -> _Codec:
    others = [kind for kind in kinds if kind is not NoneType]
    inner = _codec(others[0]) if len(others) == 1 else _tagged(others)
    if NoneType not in kinds:
        return inner
    return _Codec(
        lambda value: None if value is None else inner.write(value),
        lambda written, now: None if written is None else inner.read(written, now),
    )


def _tagged(kinds: list[Any]) -> _Codec:
    codecs = {get_origin(kind) or kind: _codec(kind) for kind in kinds}
    tags = _choice({kind.__name__: kind for kind in codecs})
    return _Codec(
        lambda value: [tags.write(type(value)), codecs[type(value)].write(value)],
        lambda written, now: codecs[tags.read(written[0], None)].read(written[1], now),
    )


def _row(kinds: tuple[Any, ...], make: Callable[[list[Any]], Any]) -> _Codec:
    codecs = [_codec(kind) for kind in kinds]
    return _Codec(
        lambda row: [codec.write(each) for codec, each in zip(codecs, row, strict=True)],
        lambda row, _: make([codec.read(each, None) for codec, each in zip(codecs, row, strict=True)]),
    )


def _collection(kind: type, item: _Codec) -> _Codec:
    def read(written: list[Any], now: object) -> Any:
        items = [item.read(each, None) for each in _checked(written, list)]
        return deque(items, now.maxlen) if isinstance(now, deque) else kind(items)

    return _Codec(lambda items: [item.write(each) for each in items], read)


def _mapping(pair: _Codec) -> _Codec:
    def read(written: list[Any], now: object) -> Any:
        mapping = now.copy() if isinstance(now, dict) else {}  # a defaultdict or a Counter stays one
        mapping.clear()
        mapping.update(dict([pair.read(each, None) for each in _checked(written, list)]))
        return mapping

    return _Codec(lambda mapping: [pair.write(each) for each in mapping.items()], read)


def _part(kind: Any) -> _Codec:
    """One that its owner has made is filled in, since others may refer to it."""
    fill_in = kind.restore if hasattr(kind, "restore") else kind.SAVED.restore

    def read(record: Record, now: object) -> Any:
        if isinstance(now, kind):
            fill_in(now, record)
            return now
        part = restore(object.__new__(kind), record)
        if lacking := [name for name in (*kind.SAVED.types, *kind.SAVED.remade) if not hasattr(part, name)]:
            raise BadRecord(f"{', '.join(lacking)}: there is no value")
        return part

    return _Codec(kind.save if hasattr(kind, "save") else kind.SAVED.save, read)


def _attrs(kind: Any) -> _Codec:
    hints = get_type_hints(kind)
    aliases = {field.name: field.alias for field in attrs.fields(kind) if field.init}
    fields = Fields(**{name: hints[name] for name in aliases})
    # Most of what a session has learned is still empty, and leaving that out shortens an upgrade's pause.
    defaults = {field.name: field.default for field in attrs.fields(kind)}
    empty = {name: default for name, default in defaults.items() if not default or attrs.has(type(default))}
    return _Codec(
        partial(fields.save, unless=empty),
        lambda record, _: kind(**{aliases[name]: value for name, value in fields.read(record).items()}),
    )
