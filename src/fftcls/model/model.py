"""Channels and the parameters that they share."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from fftcls.model.parts import ChannelParts, Parameter

if TYPE_CHECKING:
    from fftcls.model.formula import Formula


class Model:
    """Channels, and the uncertainties that act on them."""

    channels: tuple[ChannelParts, ...]
    _parameters: dict[str, Parameter]
    _formulas: dict[str, Formula]
    _sources: tuple[str, ...]
    _notes: tuple[str, ...]
    _compiled: Any = None  # kept here by `likelihood`, so that a model is compiled once

    def __init__(self, channels: Iterable[ChannelParts]) -> None:
        self.channels = tuple(channels)
        self._parameters, self._formulas = {}, {}
        self._sources = tuple(dict.fromkeys(s for c in self.channels for s in c.sources))
        self._notes = tuple(note for c in self.channels for note in c.notes)


def assemble(
    channels: Iterable[ChannelParts],
    parameters: Iterable[Parameter] = (),
    formulas: Mapping[str, Formula] | None = None,
    *,
    sources: Iterable[str] = (),
    notes: Iterable[str] = (),
) -> Model:
    """Make a model from finished parts, as the readers of datacards and workspaces do."""
    model = Model(channels)
    model._parameters = {parameter.name: parameter for parameter in parameters}
    model._formulas = dict(formulas or {})
    model._sources = tuple(dict.fromkeys([*sources, *model._sources]))
    model._notes += tuple(notes)
    return model


def as_model(model: Model | ChannelParts) -> Model:
    """Accept a lone channel wherever a model is expected."""
    return model if isinstance(model, Model) else Model([model])
