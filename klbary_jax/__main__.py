"""The command line: `python -m klbary_jax` for the demo, and `python -m klbary_jax smiles FILE`."""

import argparse
import functools
import itertools
import re
import sys
from collections.abc import Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import jax.random as jr

import klbary_jax as kb

from ._base import format_table, plain
from ._scenarios import compared_models

_SMILE_FILES = ("report.txt", "scenarios.csv", "smiles.png", "pit.png")
_READER_OPTIONS = ("days", "asset", "percent", "dayfirst", "axis", "duplicates", "encoding", "sheet")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m klbary_jax", description="With no command, solve the paper's first example."
    )
    commands = parser.add_subparsers(dest="command")
    smiles = commands.add_parser("smiles", help="combine experts fitted to a file of implied volatilities")
    for command in (parser, smiles):
        # A subcommand's defaults would overwrite what was given before it.
        add = functools.partial(command.add_argument, default=argparse.SUPPRESS)
        add("--out", type=Path, help="the folder to write to (default: a new one under output/)")
        add("--overwrite", action="store_true", help="replace earlier output in that folder")
        add("--seed", type=int)
    parser.set_defaults(out=None, overwrite=False, seed=0)
    smiles.add_argument("file", type=Path)
    smiles.add_argument("--days", help="the maturity, such as 60 or 2M")
    smiles.add_argument("--asset", help="the id, ticker or currency pair")
    target = smiles.add_mutually_exclusive_group()
    target.add_argument("--skew", type=float, help="the mean at-the-money slope in a month")
    target.add_argument(
        "--deviations", type=float, default=1.0, help="or, standard deviations above the barycentre's (default: 1)"
    )
    smiles.add_argument("--order", type=int, default=4, help="of the Legendre basis (default: 4)")
    smiles.add_argument("--paths", type=int, default=10_000, help="how many scenarios (default: 10,000)")
    smiles.add_argument("--percent", action=argparse.BooleanOptionalAction, help="whether volatilities are in percent")
    smiles.add_argument("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02/2024 is in February")
    smiles.add_argument("--axis", choices=["delta", "moneyness"])
    smiles.add_argument("--duplicates", choices=["mean", "first", "last"], help="what to do with conflicting quotes")
    smiles.add_argument(
        "--columns", nargs="+", default=[], metavar="ROLE=NAME", help="such as date=AsOf vol=Mid or RR25=skew"
    )
    smiles.add_argument("--encoding")
    smiles.add_argument("--sheet")
    return parser


def _folder(options: argparse.Namespace, files: Sequence[str]) -> Path:
    """Checked before any work is done."""
    numbered = (Path("output") / f"{options.command or 'demo'}-{number}" for number in itertools.count(1))
    folder = options.out or next(path for path in numbered if not path.exists())
    if not options.overwrite and (earlier := [name for name in files if (folder / name).exists()]):
        raise ValueError(f"{folder / earlier[0]} exists. Choose another --out, or pass --overwrite.")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def _demo(options: argparse.Namespace) -> None:
    import matplotlib.pyplot as plt

    picture, key = _folder(options, ["paths.png"]) / "paths.png", jr.key(options.seed)
    problem = kb.Problem(
        [lambda t, x: 4 * t - 0.7 * x, lambda t, x: 3 * (t + jnp.sin(4 * jnp.pi * t + jnp.pi / 12) - x)],
        diffusion=1.0,
        x0=0.0,
        horizon=1.0,
        beliefs=[
            kb.Running(below := lambda t, x: x < t, equals=0.2, name="time below x = t"),
            kb.Terminal(inside := lambda x: (0.8 < x) & (x < 1.2), equals=0.9, name="P(0.8 < X_T < 1.2)"),
        ],
    )
    solution = kb.solve(problem)
    rows = [["model", *solution.labels], ["target", "0.200", "0.900"]]
    for name, model in compared_models(solution).items():
        paths = kb.sample(model, key=key, num_paths=20_000)
        values = jax.jit(
            lambda paths: paths.mean(lambda xs: [jnp.trapezoid(below(paths.ts, xs), paths.ts), inside(xs[-1])])
        )(paths)
        rows.append([name, *(f"{value:.3f}" for value in values)])
    print(format_table(rows), kb.diagnose(solution, key=key), sep="\n\n")
    for ax in kb.plot.fans(solution, key=key):
        ax.plot([0, 1], [0, 1], "k--", linewidth=0.8)
        ax.plot([1, 1], [0.8, 1.2], "k", linewidth=3)
    plt.savefig(picture, dpi=110)
    print(f"\nSaved {picture}")


def _smiles(options: argparse.Namespace) -> None:
    import matplotlib.pyplot as plt

    if not all("=" in pair for pair in options.columns):
        raise ValueError("--columns takes ROLE=NAME pairs, such as date=AsOf.")
    columns = dict(pair.split("=", 1) for pair in options.columns)
    quotes = kb.smiles.read_smiles(
        options.file, columns=columns, **{name: getattr(options, name) for name in _READER_OPTIONS}
    )
    notes = "\n".join(
        plain(_as_flags(note)) for note in (*quotes.notes, *kb.smiles.project(quotes, options.order).notes)
    )
    folder = _folder(options, _SMILE_FILES)
    report, scenarios, bands, pit = (folder / name for name in _SMILE_FILES)
    print(notes, end="\n\n", flush=True)
    skew = kb.Relative(deviations=options.deviations) if options.skew is None else options.skew
    study = kb.smiles.run_study(
        quotes, skew=skew, key=jr.key(options.seed), order=options.order, num_paths=options.paths
    )
    print(study)
    report.write_text(f"{notes}\n\n{study}\n", encoding="utf-8")
    study.scenarios().to_csv(scenarios, float_format="%.6g")
    figure, axes = plt.subplots(2, 2, figsize=(10, 7.5), sharey=True, layout="constrained")
    for day, ax in zip((7, 14, 21, 28), axes.flat, strict=True):
        kb.plot.smile_bands(study, day, ax=ax)
    figure.savefig(bands, dpi=110)
    kb.plot.pit(study.experts.score(*study.projection[:2]))
    plt.savefig(pit, dpi=110)
    print(f"\nSaved {', '.join(_SMILE_FILES)} in {folder}")


def _as_flags(message: str) -> str:
    """Name the flags where the library names its arguments."""
    message = re.sub(r"\{'([^']+)': '([^']+)'\}", r'"\1=\2"', message)
    message = re.sub(r"Pass `(percent|dayfirst)=`", r"Pass --\1 or --no-\1", message)
    message = re.sub(rf"`({'|'.join(_READER_OPTIONS)}|columns|order|skew)=?`", r"--\1", message)
    message = message.replace("`num_paths` must", "--paths must").replace("`equals` must", "--skew must")
    message = re.sub(r"`(times|values|source)`", "the history", message).replace("fewer `periods` or ", "")
    # Advice that no flag can follow is left out.
    sentences = re.split(r"(?<=\.) (?=[A-Z])", message)
    return " ".join([sentences[0], *(each for each in sentences[1:] if not re.search(r"`\w+=?`", each))])


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        (_smiles if options.command else _demo)(options)
    except ModuleNotFoundError as error:
        print(f"error: {error}. Install the extra: pip install '.[smiles]'", file=sys.stderr)
        return 2
    except (ValueError, OSError, kb.SolveError) as error:
        advice = " Try another --seed, or a milder --skew or --deviations." if isinstance(error, kb.SolveError) else ""
        print(f"error: {_as_flags(str(error))}{advice}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
