"""`load`: the files that hold a whole model, each with its reader, as one model."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from fftcls.errors import InputError, listed
from fftcls.model.findings import once_for_each_kind, report, withdrawn_on_error
from fftcls.readers.file_kinds import Input, Kind, as_path, in_memory, open_input
from fftcls.readers.paths import Path, checked_mass, with_mass

# Each format's reader is imported when a file needs it: start-up is most of a small run.
if TYPE_CHECKING:
    from fftcls.model.model import Model
    from fftcls.readers.datacard.card_model import Datacard
    from fftcls.readers.histfactory.histfactory_model import HistFactoryModel
    from fftcls.readers.workspace.patchsets import PatchPoint
    from fftcls.readers.workspace.workspace_model import Workspace

    Patch = Path | PatchPoint | Mapping[str, Any] | Sequence[Mapping[str, Any]]
    ModelFile = Datacard | Workspace | HistFactoryModel

_A_PATCH = "Give the workspace first, and this as its patch (--patch)."
_NOT_A_MODEL = {
    "table": "a table. Load it by itself, and combine the two with Model([first, second]).",
    "uhi": "a file of histograms. Read it with from_hist.",
    "patch": f"a JSON patch. {_A_PATCH}",
    "patchset": f"a patchset. {_A_PATCH}",
    "folder": "a folder. Give the files in it.",
    "archive": "an archive. Unpack it; if it holds patches, give it as the patch (--patch).",
}


def load(
    path: Path | Mapping[str, Any],
    *more: Path | Mapping[str, Any],
    mass: float | None = None,
    patch: Patch | Sequence[Patch] | None = None,
    point: str | float | Sequence[str | float] | None = None,
    measurement: str | None = None,
    keywords: Mapping[str, str | float] | None = None,
) -> Model:
    """Read datacards, pyhf workspaces and HistFactory models. Several are combined into one model.

    A HistFactory model is its top-level XML file, HS3 JSON, or a ROOT file with its RooWorkspace.
    A table of yields is read by itself, or followed by its covariance matrix.
    Parameters of equal name are shared between the files. Channels of equal name are kept apart,
    with the name of their file in front. JSON may be given as a dict instead of a path.

    Parameters
    ----------
    mass
        The value of "{mass}" in paths; and in datacards of `$MASS` and `MH`, as `combine -m`.
    patch
        For a workspace: a JSON patch, a patchset, or a list of them to apply in order. Each is a
        path, or else the list of operations or the dict that the file would hold.
    point
        The name or the values of the patch to take from a patchset, or from a folder of patches.
        For a table: the name of its signal column.
    measurement
        For workspaces and XML: the measurement to use instead of the first. For HS3 and a
        RooWorkspace: the analysis or the dataset to use instead of the observed one.
    keywords
        For datacards: further `$KEY` values in `shapes` lines, as `--keyword-value`.

    >>> model = load("fixtures/cards/counting.txt")
    >>> [channel.name for channel in model.channels], list(model.parameters)
    (['ee', 'mumu'], ['lumi', 'eff_e', 'top_xs', 'n_fakes'])
    >>> model = load("fixtures/cards/workspace.json", patch="fixtures/cards/patchset.json",
    ...              point=(400, 100))
    >>> [sample.name for sample in model.channels[1].samples if sample.is_signal]
    ['signal']
    """
    return _load(path, more, mass, patch, point, measurement, keywords, needs_signal=True)


def load_without_signal(
    path: Any,
    *more: Any,
    mass: float | None = None,
    patch: Any = None,
    point: Any = None,
    measurement: str | None = None,
    keywords: Any = None,
) -> Model:
    """As `load`, but a background-only model is no error: it is there to be looked at."""
    return _load(path, more, mass, patch, point, measurement, keywords, needs_signal=False)


@once_for_each_kind()
def _load(
    path: Any,
    more: Sequence[Any],
    mass: float | None,
    patch: Any,
    point: Any,
    measurement: str | None,
    keywords: Any,
    *,
    needs_signal: bool,
) -> Model:
    from fftcls.readers.combining import combine

    mass = checked_mass(mass)
    given = [each if isinstance(each, Mapping) else as_path(each) for each in (path, *more)]
    patches = _listed_patches(patch)
    is_in_path = any(isinstance(each, str) and "{mass}" in each for each in (*given, *patches))
    card_mass = None if is_in_path else mass  # a mass that only a card could use
    patches = [with_mass(each, mass) if isinstance(each, str) else each for each in patches]
    given = [with_mass(each, mass) if isinstance(each, str) else each for each in given]
    first = _opened(given[0], 1, len(given))
    if first.kind == "table":  # what follows it is its matrix, which may be "file.root:name"
        from fftcls.readers.tables.table_model import load_tables

        _require([first], "datacard", mass=card_mass, keywords=keywords or None)
        _require([first], "workspace", patch=patches or None, measurement=measurement)
        paths = [as_path(each) for each in given]
        return load_tables(
            paths, first_content=first.content, point=point, needs_signal=needs_signal
        )
    inputs = _models(given, first)
    _require(inputs, "datacard", mass=card_mass, keywords=keywords or None)
    _require(inputs, "workspace", patch=patches or None, point=point)
    if all(each.kind != "histfactory" for each in inputs):
        _require(inputs, "workspace", measurement=measurement)
    if patches and sum(each.kind == "workspace" for each in inputs) > 1:
        raise InputError(
            "a patch is for one workspace, but several were given. "
            "Load each with its patch, and combine them with Model([first, second])."
        )

    texts = {each.name: each.content for each in inputs if each.kind == "datacard"}

    def model(*further_warnings: str, share_edits: bool) -> Model:
        cards: dict[str, Datacard] = {}
        if texts:
            from fftcls.readers.datacard.card_model import checked_keywords, read_cards

            words = checked_keywords(keywords)
            read = read_cards(texts, mass, words, share_edits=share_edits)
            cards = dict(zip(texts, read, strict=True))
            _check_keywords(list(cards.values()), words)
        files: list[ModelFile] = []
        for each in inputs:
            if each.kind == "datacard":
                files.append(cards[each.name])
            elif each.kind == "workspace":
                files.append(_patched(each, patches, point, measurement))
            else:
                files.append(_histfactory(each, measurement))
        parts = [
            file.contribution(names) for file, names in zip(files, _renaming(files), strict=True)
        ]
        warnings = _check_mass(list(cards.values()), card_mass) if cards else []
        return combine(parts, mass, [*warnings, *further_warnings], needs_signal=needs_signal)

    try:
        with withdrawn_on_error():
            return model(share_edits=True)
    except InputError as clash:
        if len(texts) < 2 or not any("edit" in text for text in texts.values()):
            raise
        message = (
            "each 'nuisance edit' is applied to its own card only. combineCards.py would let "
            "freeze, changepdf and rename reach all cards, so Combine's model may differ. Here "
            f"that would fail: {clash}"
        )
        with suppress(InputError):  # then the edits are not the cause
            return model(report("edits kept apart", listed(texts), message), share_edits=False)
        raise


def _histfactory(found: Input, measurement: str | None) -> HistFactoryModel:
    if isinstance(found.content, str):
        from fftcls.readers.histfactory.xml_model import read_xml

        return read_xml(found.content, found.name, measurement)
    if found.content is not None:
        from fftcls.readers.histfactory.hs3_model import read_hs3

        return read_hs3(found.content, found.name, measurement, is_file=found.is_file)
    from fftcls.readers.roofit.roofit_model import read_roofit_model

    return read_roofit_model(found.name, measurement)


def _opened(given: str | Mapping[str, Any], number: int, count: int) -> Input:
    if isinstance(given, str):
        return open_input(given)
    return in_memory(given, f"workspace{number}" if count > 1 else "the workspace")


def _models(given: Sequence[str | Mapping[str, Any]], first: Input) -> list[Input]:
    """Open all but the first, which is open, and refuse what holds no whole model."""
    inputs, seen = [], set[str | int]()
    for number, each in enumerate(given, start=1):
        found = first if number == 1 else _opened(each, number, len(given))
        identity = os.path.realpath(each) if isinstance(each, str) and len(given) > 1 else id(each)
        if identity in seen:
            raise InputError(
                f"{found.name} is given twice, which would count its data twice. Drop one."
            )
        if found.kind in _NOT_A_MODEL:
            what = _NOT_A_MODEL[found.kind]
            raise InputError(f"{found.name}: not a datacard or workspace, but {what}")
        if found.kind == "root":
            from fftcls.readers.roofit.roofit_files import require_workspace

            require_workspace(found.name)
            found = found._replace(kind="histfactory")
        seen.add(identity)
        inputs.append(found)
    return inputs


def _patched(
    workspace: Input, patches: Sequence[Any], point: Any, measurement: str | None
) -> Workspace:
    from fftcls.readers.workspace.patchsets import PatchPoint, choose, patch_points, patchset_points
    from fftcls.readers.workspace.workspace_model import Workspace

    path, document = workspace.name, workspace.content
    names, sources = [], [path] if workspace.is_file else []
    has_points = False
    for number, patch in enumerate(patches, start=1):
        from fftcls.readers.workspace.patches import apply_patch

        is_file = isinstance(patch, str | PatchPoint)
        if not isinstance(patch, PatchPoint):
            found = open_input(patch) if is_file else in_memory(patch, f"patch {number}")
            name, kind, content, *_ = found
            if kind == "patch":
                patch = PatchPoint(os.path.basename(name), (), (), name, content)
            elif kind in ("patchset", "folder", "archive"):
                points = patchset_points(content, name) if content else patch_points(name)
                patch, has_points = choose(points, point, name), True
            else:
                raise InputError(f"{name}: not a JSON patch or a patchset. Check the path.")
        patch.check_digests(workspace.content, path, workspace.digests)
        document = apply_patch(document, patch.operations(), patch.place, measurement)
        names.append(patch.name)
        sources += [patch.source] if is_file else []
    if point is not None and not has_points:
        raise InputError(
            f"{path}: the point {point!r} needs a patchset or a folder of patches to choose from. "
            "Give one (--patch), or leave the point out."
        )
    place = f"{path} with {' and '.join(names)}" if names else path
    patched = Workspace(document, path, place, sources, measurement)
    if patches:
        patched.share_samples(workspace.content, workspace.samples)
    return patched


def _renaming(files: Sequence[ModelFile]) -> list[dict[str, str]]:
    """For each file, new names for those of its own that another file has too."""
    if len(files) == 1:
        return [{}]
    owned = [file.own_names() for file in files]
    counts = Counter(name for names in owned for name in names)
    stems = [os.path.splitext(os.path.basename(f.path).removesuffix(".gz"))[0] for f in files]
    if len(set(stems)) < len(stems):
        stems = [f"ch{index + 1}" for index in range(len(files))]
    taken, renaming = set(counts), []
    for stem, names in zip(stems, owned, strict=True):
        renaming.append(new := dict[str, str]())
        for name in sorted(name for name in names if counts[name] > 1):
            new[name] = name
            while new[name] in taken:
                new[name] = f"{stem}_{new[name]}"
            taken.add(new[name])
    return renaming


def _check_keywords(cards: Sequence[Datacard], keywords: Iterable[str]) -> None:
    for keyword in keywords:
        if not any(card.uses(keyword) for card in cards):
            raise InputError(
                f"{cards[0].path}: no 'shapes' line uses ${keyword}. Check the keyword's spelling."
            )


def _check_mass(cards: Sequence[Datacard], mass: float | None) -> list[str]:
    # A card for one mass, with that mass in its path, is how analyses lay out their scans.
    if mass is None or any(card.uses_mass() or f"{mass:g}" in card.path for card in cards):
        return []
    message = "it has no $MASS or MH, so the mass only labels the result."
    return [report("mass as a label", cards[0].path, message)]


def _require(inputs: Sequence[Input], kind: Kind, **options: Any) -> None:
    for name, value in options.items():
        if value is not None and all(each.kind != kind for each in inputs):
            own = inputs[0].kind.replace("histfactory", "HistFactory model")
            owners = "pyhf workspace" if own.startswith("Hist") and kind == "workspace" else kind
            raise InputError(
                f"{inputs[0].name} is a {own}, but {name!r} applies to {owners}s only. "
                "Leave it out."
            )


def _listed_patches(patch: Any) -> list[Any]:
    """Each patch as a path, a `PatchPoint`, a list of operations or the dict of a patchset."""
    if patch is None:
        return []
    from fftcls.readers.workspace.patchsets import PatchPoint

    patch = getattr(patch, "patch", patch)  # jsonpatch's and pyhf's objects hold their operations
    is_list = isinstance(patch, list | tuple)
    if not is_list or any(isinstance(each, Mapping) and "op" in each for each in patch):
        patch = [patch]
    given = (getattr(each, "patch", each) for each in patch)
    return [x if isinstance(x, PatchPoint | Mapping | list | tuple) else as_path(x) for x in given]
