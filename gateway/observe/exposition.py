"""Prometheus's text format and OpenMetrics, written in parts that can be kept from one scrape to the next.

The two formats differ only in a counter's heading and in the last line, so a sample's text serves both.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Literal

import attrs
from prometheus_client.exposition import choose_encoder
from prometheus_client.utils import floatToGoString

# Sending or compressing this much takes well under a millisecond.
_PIECE_SIZE = 64 << 10


@attrs.frozen
class Family:
    """A metric as its heading describes it. A counter's name is without `_total`."""

    name: str
    type: Literal["counter", "gauge", "histogram"]
    help: str

    @property
    def sample_name(self) -> str:
        return f"{self.name}_total" if self.type == "counter" else self.name

    def heading(self, *, open_metrics: bool) -> bytes:
        name = self.name if open_metrics else self.sample_name
        return f"# HELP {name} {self.help}\n# TYPE {name} {self.type}\n".encode()


@attrs.frozen
class Section:
    """A family, and the text of its samples in any number of parts."""

    family: Family
    parts: Sequence[bytes]
    length: int

    @classmethod
    def single(cls, family: Family, value: float, **labels: str) -> "Section":
        text = f"{series(family.sample_name, labels)} {number(value)}\n".encode()
        return cls(family, [text], len(text))


@attrs.frozen
class Page:
    """One scrape's answer. It shares its text with the cache, so a slow reader holds little memory."""

    content_type: str
    sections: Sequence[Section]

    @property
    def length(self) -> int:
        headings = sum(len(self._heading(section)) for section in self.sections)
        return headings + sum(section.length for section in self.sections) + len(self._last_line())

    def pieces(self) -> Iterator[bytes]:
        piece = bytearray()
        for section in self.sections:
            piece += self._heading(section)
            for part in section.parts:
                piece += part
                while len(piece) >= _PIECE_SIZE:
                    yield bytes(piece[:_PIECE_SIZE])
                    del piece[:_PIECE_SIZE]
        yield bytes(piece + self._last_line())

    def _is_open_metrics(self) -> bool:
        return self.content_type.startswith("application/openmetrics-text")

    def _heading(self, section: Section) -> bytes:
        return section.family.heading(open_metrics=self._is_open_metrics())

    def _last_line(self) -> bytes:
        return b"# EOF\n" if self._is_open_metrics() else b""


def choose_content_type(accept: str) -> str:
    try:
        return choose_encoder(accept)[1]
    except (ValueError, TypeError):  # it compares version numbers without checking that they are numbers
        return choose_encoder("")[1]


def series(name: str, labels: Mapping[str, str]) -> str:
    if not labels:
        return name
    pairs = ",".join([f'{label}="{escape(labels[label])}"' for label in sorted(labels)])
    return f"{name}{{{pairs}}}"


def escape(label_value: str) -> str:
    return label_value.replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"")


@lru_cache(maxsize=1024)
def number(value: float) -> str:
    text: str = floatToGoString(value)  # type: ignore[no-untyped-call]
    return text
