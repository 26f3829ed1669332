"""The flags of each command. One that is not given is None, so that none is ever ignored."""

from __future__ import annotations

import argparse
import itertools
import os
from typing import Any, NoReturn

from fftcls._version import __version__
from fftcls.cli import manual, values
from fftcls.errors import InputError, nearest


class UsageError(InputError):
    """The words of the command are at fault, and not a file."""


class _Once(argparse.Action):
    def __call__(self, parser: Any, options: Any, value: Any, flag: str | None = None) -> None:
        if getattr(options, self.dest) is not None:
            parser.error(f"{flag} is given twice. It takes one value")
        setattr(options, self.dest, value)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message.removeprefix('argument ')}. See '{self.prog} --help'.")


class _Section:
    """Flags under one heading of the help."""

    def __init__(self, parser: _Parser, title: str, description: str | None = None) -> None:
        self._group = parser.add_argument_group(title, description)

    def one(self, flags: str, metavar: str, text: str, **more: Any) -> None:
        self._add(flags, text, **{"metavar": metavar, "action": _Once, **more})

    def many(self, flags: str, metavar: str, text: str, **more: Any) -> None:
        self.one(flags, metavar, text, action="append", **more)

    def listed(self, flags: str, metavar: str, text: str, type: Any = values.names) -> None:
        self.one(flags, metavar, text, action="extend", type=type)

    def switch(self, flags: str, text: str) -> None:
        self._add(flags, text, action="store_true", default=None)

    def _add(self, flags: str, text: str, **more: Any) -> None:
        self._group.add_argument(*flags.split(), help=text.replace("%", "%%"), **more)


def parse(argv: list[str]) -> argparse.Namespace | str:
    """The options of a command, or else the help or the version that was asked for."""
    if argv[:1] == ["--version"]:
        return f"fftcls {__version__}"
    if not argv or argv[0] in ("-h", "--help"):
        usage = "usage: fftcls COMMAND [FILE ...] [flags]\n       fftcls --version"
        return f"{usage}\n\n{manual.OVERVIEW.rstrip()}"
    command, *words = argv
    if command not in manual.COMMANDS:
        raise UsageError(
            f"{command!r} is no command. Begin with one of {', '.join(manual.COMMANDS)}, "
            "or see 'fftcls --help'."
        )
    parser = _parser(command)
    if "-h" in words or "--help" in words:
        return parser.format_help().rstrip()
    options, unknown = parser.parse_known_intermixed_args(words)
    if unknown:
        flag = unknown[0].partition("=")[0]
        owners = [other for other in manual.COMMANDS if flag in _flags(_parser(other))]
        if owners:
            parser.error(f"{flag} is a flag of {', '.join(owners)}, not of {command}")
        parser.error(f"there is no flag {flag}. The nearest is {nearest(flag, _flags(parser), 1)}")
    options.command = command
    return options


def hint(argv: list[str], error: str) -> str:
    """The likely cause of an error about a word that was not meant as a file or as a name."""
    # Without a file in front, a word after a flag's value may well be the file.
    if len(argv) < 2 or argv[1].startswith("-"):
        return ""
    for at, flag in enumerate(argv):
        if flag in ("--signal", "--background", "--data", "--channel"):
            words = list(itertools.takewhile(lambda word: word[:1] != "-", argv[at + 1 :]))
            expanded = flag == "--channel" and all(map(os.path.exists, words))
            if any(word in error for word in (words if expanded else words[1:])):
                return (
                    f" Note that {flag} takes one name: repeat the flag, or put a glob in quotes."
                )
    return ""


def given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those of the named flags that were given, as keywords for a call."""
    return {name: value for name in names if (value := getattr(options, name, None)) is not None}


def refuse(options: argparse.Namespace, names: str, reason: str) -> None:
    for name in given(options, *names.split()):
        raise UsageError(f"--{name.replace('_', '-')} {reason}")


def _flags(parser: _Parser) -> list[str]:
    return [flag for action in parser._actions for flag in action.option_strings]


def _parser(command: str) -> _Parser:
    parser = _Parser(
        prog=f"fftcls {command}",
        usage="%(prog)s [FILE ...] [flags]",
        description=manual.COMMANDS[command],
        formatter_class=argparse.RawDescriptionHelpFormatter,
        add_help=False,
        allow_abbrev=False,
    )
    parser.add_argument("files", nargs="*", help=argparse.SUPPRESS)
    if command == "scan":
        _add_points(_Section(parser, "points"))
    if command != "inspect":
        _add_calculation(_Section(parser, "calculation"), command)
    _add_output(_Section(parser, "output"), command)
    _add_templates(_Section(parser, "histograms", manual.TEMPLATES), command)
    _add_uncertainties(_Section(parser, "uncertainties", manual.UNCERTAINTIES))
    _add_models(_Section(parser, "datacards and workspaces"), command)
    _add_events(_Section(parser, "events in TTrees and RNTuples", manual.EVENTS))
    _add_axes(_Section(parser, "histograms with category axes, in a UHI JSON file"))
    work = "compute points" if command == "scan" else "read events"
    flags = _Section(parser, "many cores or machines")
    flags.one("-j --jobs", "N", f"{work} in N processes", type=values.whole_number)
    flags.one("--scheduler", "ADDRESS", f"{work} on the workers of this Dask scheduler")
    return parser


def _add_points(flags: _Section) -> None:
    text = "numbers and FIRST:LAST:STEP ranges, between commas"
    flags.listed("-m --mass", "MASSES", text, values.numbers)
    flags.listed("--compute", "WHAT", "any of limit (default), cls and p0, between commas")
    flags.many("--only", "NAME", "compute only the points that match this name or glob")
    flags.listed("--axes", "X[,Y]", "what to call the numbers of a point in the outputs")
    flags.one("--checkpoint", "FILE", "keep each finished point there, and resume from it")


def _add_calculation(flags: _Section, command: str) -> None:
    if command in ("limit", "scan"):
        flags.one("--cl", "CL", "the confidence level (default: 0.95)", type=values.number)
    if command != "limit":
        role = "of the expected reach" if command == "discovery" else "to test"
        flags.one("--mu", "MU", f"the signal strength {role} (default: 1)", type=values.number)
    flags.switch("--blind", "leave the data out, and give expected results only")
    flags.one(
        "--method",
        "METHOD",
        "for uncertainties: profile (default; fitted, close to LHC-style toys), hybrid "
        "(averaged, as at LEP) or asymptotic (the formulae of pyhf and Combine)",
        choices=("profile", "hybrid", "asymptotic"),
    )
    text = "the relative numerical error to aim for (default: 0.001)"
    flags.one("--rtol", "X", text, type=values.number)
    text = "cross-check the method with N pseudo-experiments for each hypothesis"
    flags.one("--toys", "N", text, type=values.whole_number)
    flags.one("--seed", "N", "for toys and for hybrid (default: 0)", type=values.whole_number)


def _add_output(flags: _Section, command: str) -> None:
    flags.switch("--json", "print one JSON object instead of the table")
    if command != "inspect":
        flags.many("-o --output", "FILE", "write a .root, .json or .csv file; may be repeated")
    flags.one("--plot", "FILE", "draw a .pdf, .png, .svg or .jpg; needs matplotlib and mplhep")


def _add_templates(flags: _Section, command: str) -> None:
    flags.many("--signal", "NAME", "each match is a signal sample")
    flags.many("--background", "NAME", "each match is a background sample")
    flags.many("--data", "NAME", "the observed counts; without them the result is blind")
    flags.many("--channel", "NAME", "make each matching directory a channel, and not each file")
    flags.one(
        "--flow",
        "RULE",
        "for underflow and overflow: drop (default), fold into the outer bins, or keep",
        choices=("drop", "fold", "keep"),
    )
    flags.switch("--clip", "set a negative total background to zero instead of refusing it")
    if command != "scan":
        text = "stands for {mass} in paths and names, and for $MASS in datacards"
        flags.one("-m --mass", "MASS", text, type=values.number)


def _add_uncertainties(flags: _Section) -> None:
    flags.many(
        "--rate",
        "TARGET=SIZE",
        "a log-normal uncertainty on the yield: background=10%, 'lumi:*=1.025', "
        "or scale:ggH@ee,mm=-8%/+5% for -1 and +1 sigma",
        type=values.rate,
    )
    text = "use the templates <sample>_<name>Up and Down: all, or those of this name"
    flags.many("--shapes", "NAME", text, nargs="?", const="*")
    text = "per-bin uncertainties from the variances: everywhere, or in this channel"
    flags.many("--mc-stats", "CHANNEL", text, nargs="?", const="*")
    flags.many("--free", "TARGET", "a normalisation that the data determine", type=values.norm)
    text = "a yield that was scaled from N events in a sideband"
    flags.many("--sideband", "TARGET=N", text, type=values.sideband)
    text = "hold parameters at their start, by name, glob or group; '*' for all"
    flags.listed("--freeze", "NAMES", text)


def _add_models(flags: _Section, command: str) -> None:
    text = "the value of $KEY in the shapes lines of a datacard"
    flags.many("--keyword", "KEY=VALUE", text, type=values.assignment)
    text = "a JSON patch, a patchset, or a folder or tar archive of patches"
    flags.many("--patch", "FILE", text + (", to scan over" if command == "scan" else ""))
    flags.one("--point", "POINT", "the name of the patch to take, or its values between commas")
    flags.one("--measurement", "NAME", "the measurement of a workspace (default: the first)")


def _add_events(flags: _Section) -> None:
    flags.many(
        "--edges",
        "EXPR=EDGES",
        "a discriminant and its bin edges, as FIRST:LAST:STEP or between commas; "
        "repeat it for more dimensions",
        type=values.edges,
    )
    flags.one("--tree", "NAME", "the tree to read, where a file holds several")
    text = "such as 'met > 40 && any(Jet_pt > 30)'; all cuts must hold"
    flags.many("--cut", "[SAMPLES=]EXPR", text, type=values.expression_rule)
    text = "the weight of signal and background events; several multiply"
    flags.many("--weight", "[SAMPLES=]EXPR", text, type=values.expression_rule)
    text = "a factor on signal and background, or on the named samples"
    flags.many("--scale", "[SAMPLES=]X", text, type=values.number_rule)


def _add_axes(flags: _Section) -> None:
    text = "the axis whose labels --signal, --background and --data name (default: process)"
    flags.one("--process", "AXIS", text)
    flags.one("--region", "AXIS", "the axis whose labels are channels, for --channel to choose")
    flags.one("--variation", "AXIS", "the axis with Up and Down labels, for shape uncertainties")
    flags.one("--nominal", "LABEL", "the central label on that axis (default: nominal)")
    text = "what each level of keys is: region (default), process, variation, sum, or one key"
    flags.listed("--keys", "ROLES", text)
    text = "the labels to use; any further axis is summed over them"
    flags.many("--select", "AXIS=LABELS", text, type=values.assignment)
