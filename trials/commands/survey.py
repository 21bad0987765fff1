"""`fogtrail survey`: fits the radio model to measurements, and prints a `[radio]` table."""

import argparse
import sys
from pathlib import Path

from fogtrail.errors import InputError
from fogtrail.site import Radio
from trials.results.store.reader import Trial
from trials.studies.survey.fit import SignalSamples
from trials.studies.survey.sample_file import SurveyOptions, read_samples
from trials.studies.survey.sample_trial import trial_samples
from trials.studies.survey.survey import band_lines, bands, fit_survey, radio_lines, remarks


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "source",
        type=Path,
        metavar="FILE|TRIAL",
        help="CSV with distance_m, rssi_dbm and perhaps mbps; or a trial",
    )
    add("--plot", type=Path, metavar="FILE", help="draw the fit, as .svg, .png or .pdf")
    add("--against", type=Path, metavar="FILE|TRIAL", help="compare the fit with these samples, not its own")
    add("--distance-column", metavar="COLUMN", help="a heading, or a number from 1")
    add("--rssi-column", metavar="COLUMN", help="the signal in dBm, likewise")
    add("--mbps-column", metavar="COLUMN", help="the throughput, likewise")
    add(
        "--rate-unit",
        metavar="UNIT",
        help="of the throughput, such as kbit/s or B/s (default: from its heading)",
    )
    add(
        "--where",
        action="append",
        default=[],
        metavar="COLUMN=VALUE",
        help="use only such rows; may be repeated",
    )


def run(args: argparse.Namespace) -> int:
    where = tuple(map(_condition, args.where))
    options = SurveyOptions(args.distance_column, args.rssi_column, args.mbps_column, args.rate_unit, where)
    if args.source.is_dir() and options != SurveyOptions() and not (args.against and args.against.is_file()):
        raise InputError(
            args.source, "is a trial, which has no columns to choose", "Leave those options out."
        )
    samples, base, notes = _read(args.source, options)
    survey = fit_survey(samples, args.source, base)
    if args.against:
        samples, _, more = _read(args.against, options)
        notes += more
    if args.plot:
        # Only here, so that a plain survey does not wait for matplotlib.
        from trials.studies.survey.plot import save_survey

        save_survey(survey, samples, args.plot)
    for note in (*notes, *remarks(survey)):
        print(f"note: {note}", file=sys.stderr)
    print(f"Medians of {args.against or args.source}, beside the model's:", file=sys.stderr)
    print(*band_lines(bands(survey.radio, samples)), sep="\n", file=sys.stderr)
    if args.plot:
        print(f"Drew {args.plot}", file=sys.stderr)
    print(*radio_lines(survey), sep="\n")
    return 0


def _condition(text: str) -> tuple[str, str]:
    column, equals, value = text.partition("=")
    if not (column and equals):
        raise InputError("--where", f"{text!r} is not a condition", "Write COLUMN=VALUE, as in node=gate.")
    return column, value.strip()


def _read(path: Path, options: SurveyOptions) -> tuple[SignalSamples, Radio | None, list[str]]:
    radio = None
    if path.is_dir():
        with Trial(path) as trial, trial.snapshot():
            (samples, notes), radio = trial_samples(trial), trial.site.radio
    else:
        samples, notes = read_samples(path, options)
    return samples, radio, [f"{path}: {note}" for note in notes]
