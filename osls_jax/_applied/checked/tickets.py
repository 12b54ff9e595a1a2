"""Tickets: how each row to check was drawn, kept in the user's file in a form that sways nobody.

With them a file gives its answer even if the model has changed since it was written. Users store
them, so their format is a promise: "t", and then in base 32 a checksum and the masked fields.
"""

import base64
import hashlib
import struct
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from osls_jax._applied.checked.checking import Checking
from osls_jax._methods.checked.plan import Plan

_FIELDS = struct.Struct(">IIBII?")
_CHECKSUM = 2  # bytes


class Ticket(NamedTuple):
    """One row's.

    Attributes:
        draw: the `fingerprint` of the order that it is from.
        rows: how many that order has.
        members: the rows in its stratum.
        drawn: how many of those were drawn, in this round and the earlier ones.
        at_random: whether the user drew it.
    """

    draw: int
    rows: int
    stratum: int
    members: int
    drawn: int
    at_random: bool

    def text(self, line: int) -> str:
        """As it is written beside this row number."""
        fields = _FIELDS.pack(*self)
        checksum = _digest(fields, line, _CHECKSUM)
        return "t" + base64.b32encode(checksum + _masked(fields, checksum, line)).decode().lower()

    @classmethod
    def read(cls, text: str, line: int) -> "Ticket | None":
        """None if it is damaged, or is another row's."""
        try:
            raw = base64.b32decode(text[1:].encode(), casefold=True)
            fields = _masked(raw[_CHECKSUM:], raw[:_CHECKSUM], line)
        except ValueError:
            return None
        good = raw[:_CHECKSUM] == _digest(fields, line, _CHECKSUM)
        return cls(*_FIELDS.unpack(fields)) if good else None


def fingerprint(checking: Checking) -> int:
    """A number that tells one order from another."""
    both = np.array([checking.order, np.asarray(checking.drawn.strata)[checking.order]], ">u4")
    return int.from_bytes(_digest(both.tobytes(), 0, 4))


def tickets_of(plan: Plan, draw: int, at_random: frozenset[int]) -> dict[int, Ticket]:
    """By row, for a plan of rows that have equal weights."""
    totals, used = np.asarray(plan.totals, int).tolist(), np.asarray(plan.weights) > 0
    rows, strata = np.asarray(plan.rows)[used].tolist(), np.asarray(plan.strata)[used].tolist()
    drawn = np.bincount(strata).tolist()
    return {
        row: Ticket(draw, sum(totals), h, totals[h], drawn[h], row in at_random)
        for row, h in zip(rows, strata, strict=True)
    }


def plan_from(tickets: Mapping[int, Ticket], size: float, num_known: int) -> Plan:
    """The reverse. A row that was drawn and has been deleted is -1, and so counts as blank."""
    rows, strata, chances, totals = list[int](), list[int](), list[float](), list[int]()
    for stratum in sorted({each.stratum for each in tickets.values()}):
        own = {row: each for row, each in tickets.items() if each.stratum == stratum}
        last = max(own.values(), key=lambda each: each.drawn)
        drawn = max(last.drawn, len(own))
        rows += [*own, *[-1] * (drawn - len(own))]
        strata += [len(totals)] * drawn
        chances += [drawn / last.members] * drawn
        totals.append(last.members)
    totals.append(last.rows - sum(totals))  # the strata of which no row is left
    arrays = (rows, chances, strata, [1.0] * len(rows), np.array(totals, float), float(size))
    return Plan(*map(np.array, arrays), num_known)  # type: ignore[call-arg, arg-type]


def _masked(fields: bytes, checksum: bytes, line: int) -> bytes:
    mask = _digest(checksum, line, _FIELDS.size)
    return bytes(a ^ b for a, b in zip(fields, mask, strict=True))


def _digest(data: bytes, line: int, size: int) -> bytes:
    return hashlib.blake2b(data + line.to_bytes(8), digest_size=size).digest()
