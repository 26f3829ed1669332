"""What several cards mean together: the card that Combine's combineCards.py makes of them.

That script writes all edits below all other lines, each once, and the longest first. An edit with
a process and a channel stays within its card; `freeze`, `changepdf` and `rename OLD NEW` reach all.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from fftcls.readers.datacard.card import Card, Row, is_shape
from fftcls.readers.datacard.edits import apply_edit, is_global
from fftcls.readers.datacard.patterns import is_plain, matching

# Of each edit, how many words after its process and channel are names of nuisance parameters.
_NAMES = {"rename": 2, "merge": 2, "split": 3}


class _Rank(NamedTuple):
    """combineCards.py sorts edits by this, the largest first."""

    words: int
    text: str


class _Queued(NamedTuple):
    rank: _Rank
    card: Card
    row: Row
    names: list[str]


def apply_edits(cards: Sequence[Card]) -> None:
    """Apply the edits that the cards have kept back, in the order of combineCards.py.

    That order can undo what a card says, as when an entry is dropped and then added anew. So two
    edits of one card that concern the same name keep their order, with a warning.
    """
    for card in cards:
        _warn_of_repeated_lines(card)
    queue = [each for card in cards for each in _queued(card)]
    applied: set[tuple[str, ...]] = set()
    renamed: dict[str, str] = {}
    for _, card, row, names in sorted(queue, key=lambda each: each.rank, reverse=True):
        if not is_global(row):
            apply_edit(card, row, cards)
        elif (words := tuple(row.words[2:])) not in applied:
            applied.add(words)
            if names and names[0] in renamed and not any(_has(each, names[0]) for each in cards):
                _apply_to_renamed(card, row, cards, renamed[names[0]])
                continue
            apply_edit(card, row, cards)
            if words[0] == "rename":
                renamed[names[0]] = names[1]


def _has(card: Card, name: str) -> bool:
    return name in card.nuisances or any(each.name == name for each in card.definitions)


def _apply_to_renamed(card: Card, row: Row, cards: Sequence[Card], new: str) -> None:
    """Follow a parameter that another edit has renamed, where Combine would not find it."""
    verb, old, *rest = row.words[2:]
    message = (
        f"another edit has renamed {old!r} to {new!r} in all cards, so Combine would not find it. "
        f"Here this edit is applied to {new!r}."
    )
    card.warn("renamed by another card", row, message)
    name = new if verb == "rename" else re.escape(new)
    apply_edit(card, row._replace(words=[*row.words[:3], name, *rest]), cards)


def names_of_shapes(cards: Sequence[Card]) -> set[str]:
    """A lnN of such a name becomes `shape?` in the combined card."""
    lines = (line for card in cards for lines in card.nuisances.values() for line in lines)
    return {line.name for line in lines if is_shape(line.kind)}


def _queued(card: Card) -> list[_Queued]:
    queue: list[_Queued] = []
    for row in card.edits:
        words = row.words[2:]
        verb = "".join(words[:1])
        names = words[1 if is_global(row) else 3 :][: _NAMES.get(verb, 1)]
        if not is_global(row) and "*" in words[1:3] and "ifexists" not in words:
            words = [*words, "ifexists"]
        edit = _Queued(_Rank(len(words), " ".join(words)), card, row, names)
        card.touch(row, len(queue) // 10)
        overtaken = [each for each in queue if each.rank < edit.rank and _interfere(each, edit)]
        if overtaken:
            first = min(overtaken, key=lambda each: each.rank)
            message = (
                f"combineCards.py would move this edit above that of line {first.row.line}, which "
                "concerns the same name. Here they keep their order, so Combine's model may differ."
            )
            card.warn("order of edits", row, message)
            edit = edit._replace(rank=first.rank)
        queue.append(edit)
    return queue


def _interfere(earlier: _Queued, later: _Queued) -> bool:
    """Whether the order of two edits may matter."""
    if earlier.row.words[2] == later.row.words[2] and "overwrite" not in later.row.words:
        # Edits of one kind commute, unless one takes up the name that the other gives.
        pairs = (earlier, later), (later, earlier)
        return any({*one.names[1:]} & {*other.names[:1]} for one, other in pairs)
    if set(earlier.names) & set(later.names):
        return True
    return any(
        not is_plain(pattern) and matching(one.card, one.row, pattern, other.names)
        for one, other in ((earlier, later), (later, earlier))
        for pattern in one.names[:1]
    )


def _warn_of_repeated_lines(card: Card) -> None:
    for name, lines in card.nuisances.items():
        if any(line.entries for line in lines[:-1]):
            message = (
                "all lines of this name apply, as in a single card. combineCards.py would keep "
                "only the last. For the same model in both, join them into one."
            )
            card.warn("repeated name", lines[-1].row, message, repr(name))
