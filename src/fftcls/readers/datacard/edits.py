"""`nuisance edit` lines, after Combine's NuisanceModifier.py.

Where Combine does something surprising, so do these, with a warning. Where it fails to do what
the line says, these do it, and warn that Combine differs.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass

from fftcls.errors import listed, nearest
from fftcls.expressions.formula import Formula
from fftcls.readers.datacard.card import (
    Card,
    Entry,
    Nuisance,
    Row,
    has_columns,
    is_shape,
    parameter_name,
    read_entry,
)
from fftcls.readers.datacard.patterns import matching, missed_by_combine

_LOG_NORMAL = ("lnN", "lnU")
_OPTIONS = ("ifexists", "addq", "overwrite", "p2n", "n2p")


@dataclass
class _Edit:
    card: Card
    row: Row
    options: list[str]
    cards: Sequence[Card]  # all that an edit without a process and a channel reaches
    has_put_a_one: bool = False

    def matching(
        self, pattern: str, names: Collection[str], *, anchored: bool = False
    ) -> list[str]:
        found = matching(self.card, self.row, pattern, names)
        self.warn_if_missed(repr(pattern), missed_by_combine(pattern, found, anchored=anchored))
        return found

    def warn_if_missed(self, pattern: str, missed: Sequence[str]) -> None:
        if missed:
            message = (
                f"{pattern} matches {listed(map(repr, missed))} here, but not in Combine, which "
                "stops at the first alternative that fits the start of a name. For the same model "
                "in both, write the longer name first."
            )
            self.card.warn("alternatives", self.row, message)

    def everything(self, names: Collection[str]) -> Collection[str]:
        """What `*` selects. combineCards.py writes it out as `(a|b|...)`."""
        if self.card.is_combined:
            order = {name: index for index, name in enumerate(names)}
            missed = [
                name
                for name, index in order.items()
                if any(order.get(name[:end], index) < index for end in range(1, len(name)))
            ]
            self.warn_if_missed("'*', which combineCards.py writes out as (a|b|...),", missed)
        return names

    def columns(self, process: str, channel: str) -> Collection[int]:
        card, row = self.card, self.row
        channels = (
            self.everything(card.channels)
            if channel == "*"
            else self.matching(channel.replace("+", r"\+"), card.by_channel)
        )
        everything = process == "*"
        processes = (
            self.everything(card.processes)
            if everything
            else self.matching(process, card.processes)
        )
        if everything and channel == "*":
            return range(len(card.columns))
        return set(card.select(row, channels, processes))

    def lines(self, pattern: str, card: Card) -> list[Nuisance]:
        return [
            line for name in self.matching(pattern, card.nuisances) for line in card.nuisances[name]
        ]

    def entries(self, line: Nuisance, columns: Collection[int]) -> list[tuple[int, Entry]]:
        self.card.touch(self.row, len(line.entries) + 1)
        return [(index, entry) for index, entry in line.entries.items() if index in columns]

    def take(self, process: str, channel: str, name: str) -> Iterator[tuple[Nuisance, int, Entry]]:
        """Remove the selected entries from their lines, and hand them over."""
        columns, lines = self.columns(process, channel), self.lines(name, self.card)
        if not (columns and lines):
            self.found_nothing(fatal=channel != "*")
        taken = [(line, *item) for line in lines for item in self.entries(line, columns)]
        for line, index, _ in taken:
            del line.entries[index]
        return iter(taken)

    def found_nothing(self, *, fatal: bool) -> None:
        """Combine stops at some empty matches and goes on after others; so does this."""
        if "ifexists" not in self.options:
            message = (
                f"'{' '.join(self.row.words[1:])}' matches nothing in the lines above it. "
                "Correct the names, or end the line with 'ifexists'."
            )
            if fatal:
                self.row.fail(message)
            self.card.warn("edit without effect", self.row, message)

    def new_line(self, name: str, kind: str, arguments: tuple[float, ...] = ()) -> Nuisance:
        line = Nuisance(self.row, name, kind, {}, arguments)
        self.card.nuisances.setdefault(name, []).append(line)
        return line

    def line_to_fill(self, name: str, kind: str) -> Nuisance:
        lines = self.card.nuisances.get(name)
        if lines and lines[-1].kind != kind:
            self.row.fail(f"{name!r} is of type {lines[-1].kind}, not {kind}. Use another name.")
        if not lines and (kind in ("gmN", "unif") or not has_columns(kind)):
            self.row.fail(f"an edit cannot create a line of type {kind!r}. Write the line out.")
        return lines[-1] if lines else self.new_line(name, kind)

    def put(self, line: Nuisance, index: int, entry: Entry) -> None:
        line.entries[index] = entry
        if _is_one(entry) and line.kind not in _LOG_NORMAL and not self.has_put_a_one:
            self.has_put_a_one = True
            message = (
                f"the {line.kind} entry of 1 is set here, but Combine's edits pass over a value of "
                "1 and leave this uncertainty out. For the same model in both, write the line out."
            )
            self.card.warn("edit sets a 1", self.row, message, repr(line.name))

    def add_in_quadrature(self, line: Nuisance, index: int, new: Entry) -> None:
        old = line.entries.get(index)
        if old is None:
            self.put(line, index, new)
            return
        if line.kind not in _LOG_NORMAL:
            self.row.fail(f"only lnN and lnU entries can be added in quadrature, not {line.kind}.")
        sums = []
        for pair in zip(old.kappas, new.kappas, strict=True):
            first, second = map(math.log, pair)
            if first * second < 0:
                self.row.fail(
                    f"the entries for {self.card.where(index)} go in opposite directions, so they "
                    "cannot be added in quadrature. Flip one of them first."
                )
            sums.append(self.exp(math.copysign(math.hypot(first, second), first + second)))
        symmetric = old.down is None and new.down is None
        line.entries[index] = Entry(sums[1], None if symmetric else sums[0], old.template)

    def exp(self, exponent: float) -> float:
        if not abs(exponent) < 700:
            self.row.fail(f"the edit gives a factor of exp({exponent:g}). Check the entries.")
        return math.exp(exponent)


def _is_one(entry: Entry) -> bool:
    return entry.value == 1 and entry.down is None


def is_global(row: Row) -> bool:
    """Whether an edit names no process and channel, so that it reaches all combined cards."""
    verb, words = "".join(row.words[2:3]), row.words[3:]
    return verb in ("freeze", "changepdf") or (verb == "rename" and words[2:] in ([], ["ifexists"]))


def apply_edit(card: Card, row: Row, cards: Sequence[Card]) -> None:
    """Apply one line of `card`, which is one of `cards`."""
    verb, words = "".join(row.words[2:3]), row.words[3:]
    if verb not in _VERBS:
        row.fail(f"{verb!r} is not an edit. The nearest are {nearest(verb[:60], _VERBS, 3)}.")
    action, usage = _VERBS[verb]
    if verb == "rename" and is_global(row):
        action, usage = _rename_everywhere, "OLD NEW"
    count = len(usage.split())
    if len(words) < count:
        row.fail(f"write 'nuisance edit {verb} {usage}'.")
    if unknown := [word for word in words[count:] if word not in _OPTIONS]:
        message = f"ignored {' '.join(unknown)!r}: the options are {', '.join(_OPTIONS)}."
        card.warn("option of an edit", row, message)
    action(_Edit(card, row, words[count:], cards), *words[:count])


def _add(edit: _Edit, process: str, channel: str, name: str, kind: str, value: str) -> None:
    line, columns = edit.line_to_fill(name, kind), edit.columns(process, channel)
    entry = read_entry(edit.row, value, kind, name)
    edit.card.touch(edit.row, len(columns))
    if not columns:
        edit.found_nothing(fatal=False)
    if entry is None:
        if "overwrite" in edit.options:
            message = f"as in Combine, adding {value} changes nothing. Use 'drop'."
            edit.card.warn("adding nothing", edit.row, message)
        return
    for index in columns:
        if index not in line.entries or _is_one(line.entries[index]):  # vacant, to Combine
            edit.put(line, index, entry)
        elif "addq" in edit.options:
            edit.add_in_quadrature(line, index, entry)
        elif "overwrite" not in edit.options:
            edit.row.fail(
                f"{name!r} has an entry for {edit.card.where(index)} already. "
                "End the line with 'addq' or 'overwrite'."
            )
        else:
            edit.put(line, index, entry)


def _drop(edit: _Edit, process: str, channel: str, name: str) -> None:
    edit.take(process, channel, name)


def _renamable(edit: _Edit, name: str, card: Card) -> list[Nuisance]:
    lines = list(card.nuisances.get(name, ()))
    edit.card.touch(edit.row, len(lines))
    for line in lines:
        if line.kind in ("gmN", "trG") and card is edit.card:
            edit.row.fail(f"{name!r} is of type {line.kind}, which an edit cannot rename.")
    return lines


def _rename(edit: _Edit, process: str, channel: str, old: str, new: str) -> None:
    lines, columns = _renamable(edit, old, edit.card), edit.columns(process, channel)
    if not (lines and columns):
        edit.found_nothing(fatal=not any(d.name == old for d in edit.card.definitions))
    replaced: list[int] = []
    for line in lines if new != old else ():
        if not line.entries:  # it was renamed away before
            continue
        moved = edit.entries(line, columns)
        alike = [each for each in edit.card.nuisances.get(new, ()) if each.kind == line.kind]
        target = alike[-1] if alike else edit.new_line(new, line.kind, line.arguments)
        for index, _ in edit.entries(target, columns):
            replaced.append(index)
            del target.entries[index]
        for index, _ in moved:
            target.entries[index] = line.entries.pop(index)
    if replaced:
        message = (
            f"as in Combine, the entries of {old!r}, '-' among them, replace those that {new!r} "
            f"had for {listed((f'({edit.card.where(i)})' for i in replaced), most=3)}. To keep "
            f"both, write 'nuisance edit rename {old} {new}'."
        )
        edit.card.warn("rename replaces", edit.row, message, repr(new))


def _rename_everywhere(edit: _Edit, old: str, new: str) -> None:
    found = [_rename_in(edit, card, old, new) for card in edit.cards]
    if not any(found):
        edit.found_nothing(fatal=True)


def _rename_in(edit: _Edit, card: Card, old: str, new: str) -> bool:
    lines = _renamable(edit, old, card)
    edit.card.touch(edit.row, len(card.definitions))
    found = bool(lines) or any(definition.name == old for definition in card.definitions)
    card.nuisances.pop(old, None)
    others = card.nuisances.get(new, [])
    if any(line.entries.keys() & other.entries.keys() for line in lines for other in others):
        message = (
            f"{old!r} and {new!r} act on the same column. As in Combine, both effects now apply to "
            "it, with one parameter. If both are shapes, Combine reads the templates of "
            f"{old!r} for each, whereas here each keeps its own."
        )
        edit.card.warn("rename adds", edit.row, message, repr(new))
    for line in lines:
        line.name = new
        card.nuisances.setdefault(new, []).append(line)
    for definition in card.definitions:
        if definition.name == old:
            definition.name = new
        if isinstance(definition.meaning, Formula):
            definition.meaning = definition.meaning.renamed({old: new})
    for members in card.groups.values():
        if old in members:
            members[new] = members.pop(old)
    if old in card.frozen:
        card.frozen = card.frozen - {old} | {new}
    return found


def _merge(edit: _Edit, process: str, channel: str, into: str, pattern: str) -> None:
    for line, index, entry in edit.take(process, channel, pattern):
        edit.add_in_quadrature(edit.line_to_fill(into, line.kind), index, entry)


def _split(edit: _Edit, process: str, channel: str, old: str, *parts: str) -> None:
    for line, index, _ in edit.take(process, channel, old):
        for name, value in zip(parts[:2], parts[2:], strict=True):
            target = edit.line_to_fill(name, line.kind)
            if entry := read_entry(edit.row, value, line.kind, name):
                edit.put(target, index, entry)


def _change_pdf(edit: _Edit, pattern: str, kind: str) -> None:
    lines = [line for card in edit.cards for line in edit.lines(pattern, card)]
    if not lines:
        edit.found_nothing(fatal=False)
    for line in lines:
        kinds = {line.kind, kind}
        entries = edit.entries(line, line.entries)
        pairs = any(entry.down is not None for _, entry in entries)
        if line.kind in _LOG_NORMAL and kind == "trG" and not pairs:
            line.entries = {i: Entry(math.log(e.value)) for i, e in entries if e.value != 1}
        elif line.kind == "trG" and kind in _LOG_NORMAL:
            line.entries = {i: Entry(edit.exp(e.value)) for i, e in entries}
        elif not (len(kinds) == 1 or kinds <= set(_LOG_NORMAL) or all(map(is_shape, kinds))):
            why = " with down/up pairs" if pairs else ""
            edit.row.fail(f"{line.name!r} cannot change from {line.kind}{why} to {kind!r}.")
        line.kind = kind


def _freeze(edit: _Edit, pattern: str) -> None:
    """Combine looks among the constrained parameters only if no free one matches."""
    free: set[str] = set()
    constrained: set[str] = set()
    for card in edit.cards:
        free.update(card.flat, (each.name for each in card.definitions if each.kind != "param"))
        constrained.update(card.nuisances, (d.name for d in card.definitions if d.kind == "param"))
    known = free | constrained
    edit.card.touch(edit.row, len(known) // 10)  # a set is built far faster than entries are edited
    names = set(edit.matching(pattern, known, anchored=True)) or known & {parameter_name(pattern)}
    if not names:
        edit.found_nothing(fatal=True)
    if names & free and (spared := sorted(names - free)):
        names &= free
        message = (
            f"as in Combine, {pattern!r} freezes only {listed(map(repr, sorted(names)))}, and "
            f"leaves {listed(map(repr, spared))} floating: a pattern that matches a rateParam, "
            "flatParam or extArg freezes nothing else. Freeze the others on a line of their own."
        )
        edit.card.warn("freeze by pattern", edit.row, message, listed(map(repr, spared)))
    edit.card.frozen.update(names)


def _flip(edit: _Edit, process: str, channel: str, pattern: str) -> None:
    if not {"p2n", "n2p"} & set(edit.options):
        edit.row.fail("end the line with 'p2n' (flip rising entries) or 'n2p' (falling ones).")
    for line, index, entry in edit.take(process, channel, pattern):
        if line.kind != "lnN":
            edit.row.fail(f"only lnN can be flipped, and {line.name!r} is {line.kind}.")
        down, up = entry.kappas
        if down != 1 and ("p2n" if down < 1 else "n2p") in edit.options:
            entry = Entry(1 / up, None if entry.down is None else 1 / down, entry.template)
        line.entries[index] = entry


_VERBS: dict[str, tuple[Callable[..., None], str]] = {
    "add": (_add, "PROCESS CHANNEL NAME TYPE VALUE"),
    "drop": (_drop, "PROCESS CHANNEL NAME"),
    "rename": (_rename, "PROCESS CHANNEL OLD NEW"),
    "merge": (_merge, "PROCESS CHANNEL NAME OTHER"),
    "split": (_split, "PROCESS CHANNEL OLD NAME1 NAME2 VALUE1 VALUE2"),
    "changepdf": (_change_pdf, "NAME TYPE"),
    "freeze": (_freeze, "NAME"),
    "flip": (_flip, "PROCESS CHANNEL NAME"),
}
