"""The flags, in groups that the commands choose from."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any

from fftcls.cli import manual, values
from fftcls.cli.figure_flags import figures

# As in `calculators.options`, which --help does not import.
METHODS = ("profile", "frequentist", "hybrid", "asymptotic")


class _Once(argparse.Action):
    def __call__(self, parser: Any, options: Any, value: Any, flag: str | None = None) -> None:
        if getattr(options, self.dest) is not None:
            parser.error(f"{flag} is given twice. It takes one value")
        setattr(options, self.dest, value)


class Section:
    """Flags under one heading of the help."""

    def __init__(
        self, parser: argparse.ArgumentParser, title: str, description: str | None
    ) -> None:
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


class Sections:
    """The headings of one command's help. Each is made when it is first named."""

    def __init__(self, parser: argparse.ArgumentParser) -> None:
        self._parser = parser
        self._sections: dict[str, Section] = {}

    def __call__(self, title: str, description: str | None = None) -> Section:
        if title not in self._sections:
            self._sections[title] = Section(self._parser, title, description)
        return self._sections[title]


AddFlags = Callable[[Sections], None]


def scan_points(sections: Sections) -> None:
    flags = sections("points")
    text = "numbers and FIRST:LAST:STEP ranges, between commas"
    flags.listed("-m --mass", "MASSES", text, values.numbers)
    flags.listed("--compute", "WHAT", "any of limit (default), cls, p0 and global_p0")
    flags.many("--only", "NAME", "compute only the points that match this name or glob")
    flags.many("--omit", "NAME", "leave out the points that match this name or glob")
    text = "what to call the numbers of a point; or which of them to use, each as x1 or x1=TITLE"
    flags.listed("--axes", "X[,Y]", text)
    flags.one("--checkpoint", "FILE", "keep each finished point there, and resume from it")


def confidence_level(sections: Sections) -> None:
    text = "the confidence level (default: 0.95)"
    sections("calculation").one("--cl", "CL", text, type=values.number)


def tested_mu(sections: Sections) -> None:
    text = "the signal strength to test (default: 1)"
    sections("calculation").one("--mu", "MU", text, type=values.number)


def assumed_mu(sections: Sections) -> None:
    text = "the signal strength of the expected significance (default: 1)"
    sections("calculation").one("--mu", "MU", text, type=values.number)


def method(sections: Sections) -> None:
    flags = sections("calculation")
    flags.one(
        "--method",
        "METHOD",
        "how nuisance parameters are treated: profile (default; a fast approximation), "
        "frequentist (the exact result of LHC-style toys), hybrid (averaged over their priors, as "
        "at LEP) or asymptotic (the formulae of pyhf and Combine)",
        choices=METHODS,
    )
    text = "the relative numerical error to aim for (default: 0.02 for frequentist, else 0.001)"
    flags.one("--rtol", "X", text, type=values.number)
    text = "cross-check the method with N pseudo-experiments for each hypothesis"
    flags.one("--toys", "N", text, type=values.whole_number)
    flags.one("--seed", "N", "for all random numbers (default: 0)", type=values.whole_number)


def result_files(sections: Sections) -> None:
    text = "write a .root, .json or .csv file; may be repeated"
    sections("output").many("-o --output", "FILE", text)


def output(sections: Sections) -> None:
    flags = sections("output")
    flags.switch("--json", "print one JSON object instead of the table")
    text = "write the model as a Combine datacard, with its shapes file beside it; in a scan, "
    flags.one("--write-datacard", "FILE", text + "put {mass}, or {point} for a patch, in the name")


def histograms(sections: Sections) -> None:
    flags = sections("histograms and tables", manual.HISTOGRAMS)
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


def one_mass(sections: Sections) -> None:
    text = "stands for {mass} in paths and names, and for $MASS in datacards"
    sections("mass").one("-m --mass", "MASS", text, type=values.number)


def uncertainties(sections: Sections) -> None:
    flags = sections("uncertainties", manual.UNCERTAINTIES)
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
    text = "the covariance matrix of the background's bins: a table, or FILE.root:TH2"
    flags.one("--covariance", "FILE", text)


def model_edits(sections: Sections) -> None:
    flags = sections("changes to the model", manual.MODEL_EDITS)
    text = "replace the data of a channel: by counts between commas, or by FILE.root:HISTOGRAM"
    flags.many("--set-data", "CHANNEL=DATA", text, type=values.channel_data)
    flags.listed("--keep-channels", "NAMES", "use only these channels")
    flags.listed("--drop-channels", "NAMES", "leave these channels out")
    text = "keep the bins between these edges; one of them may be left out"
    flags.many("--restrict", "[CHANNELS=]LOW:HIGH", text, type=values.restriction)
    text = "merge each N neighbouring bins, or merge bins to these edges"
    flags.many("--rebin", "[CHANNELS=]N|EDGES", text, type=values.rebinning)
    flags.one("--scale-signal", "X", "multiply the signal by this factor", type=values.number)
    text = "hold nuisance parameters at their nominal values, by name, glob or group"
    flags.listed("--freeze", "NAMES", text)
    text = "hold nuisance parameters at these values, between commas"
    flags.listed("--freeze-at", "NAME=VALUE", text, values.parameter_values)
    text = "statistical uncertainty only: hold the constrained nuisance parameters, and leave "
    flags.switch("--stat-only", text + "free normalisations free")
    text = "hide the data of these channels, and still fit those of the others"
    flags.listed("--blind-channels", "NAMES", text)
    text = "replace the data by Asimov data: the prediction with a signal of strength MU"
    flags.one("--asimov", "MU", text, type=values.number)
    flags.switch("--postfit", "for --asimov, fit the nuisance parameters to the data first")
    flags.switch("--blind", "leave all data out, and give expected results only")


def cards_and_workspaces(sections: Sections) -> None:
    flags = sections("datacards and workspaces")
    text = "the value of $KEY in the shapes lines of a datacard"
    flags.many("--keyword", "KEY=VALUE", text, type=values.assignment)
    text = "a JSON patch, a patchset, or a folder or tar archive of patches"
    flags.many("--patch", "FILE", text)
    text = "the name of the patch, or of a table's signal column; or its values between commas"
    flags.one("--point", "POINT", text)
    text = "the measurement of a workspace or XML (default: the first), or the dataset of HS3 or "
    flags.one("--measurement", "NAME", text + "a RooWorkspace (default: the observed one)")


def events(sections: Sections) -> None:
    flags = sections("events in TTrees and RNTuples", manual.EVENTS)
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


def category_axes(sections: Sections) -> None:
    flags = sections("histograms with category axes, in a UHI JSON file")
    text = "the axis whose labels --signal, --background and --data name (default: process)"
    flags.one("--process", "AXIS", text)
    flags.one("--region", "AXIS", "the axis whose labels are channels, for --channel to choose")
    flags.one("--variation", "AXIS", "the axis with Up and Down labels, for shape uncertainties")
    flags.one("--nominal", "LABEL", "the central label on that axis (default: nominal)")
    text = "what each level of keys is: region (default), process, variation, sum, or one key"
    flags.listed("--keys", "ROLES", text)
    text = "the labels to use; any further axis is summed over them"
    flags.many("--select", "AXIS=LABELS", text, type=values.assignment)


def workers(sections: Sections) -> None:
    flags = sections("many cores or machines", manual.WORKERS)
    flags.one("-j --jobs", "N", "work in N processes", type=values.whole_number)
    flags.one("--scheduler", "ADDRESS", "work on the workers of this Dask scheduler")


# What every command takes that reads a model. A scan has its own --mass.
_INPUTS = (histograms, uncertainties, model_edits, cards_and_workspaces, events, category_axes)
OF_ANY_MODEL: tuple[AddFlags, ...] = (output, figures, *_INPUTS, workers)
OF_ONE_MODEL: tuple[AddFlags, ...] = (output, figures, one_mass, *_INPUTS, workers)
WITHOUT_FIGURES: tuple[AddFlags, ...] = (output, one_mass, *_INPUTS, workers)
