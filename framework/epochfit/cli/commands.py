"""The commands. What each needs is imported when it runs, so that `--help` answers at once."""

import json
from pathlib import Path

import click

import epochfit
from epochfit.cli.failures import Commands

FILE = click.Path(dir_okay=False, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)
COUNT = click.IntRange(min=1)

config_argument = click.argument("config", metavar="CONFIG.toml", type=FILE)
source_argument = click.argument(
    "config", metavar="FOLDER|CONFIG.toml", type=click.Path(path_type=Path)
)
folder_argument = click.argument("folder", metavar="DIR", type=FOLDER)


@click.group(
    cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True}
)
@click.version_option(package_name="epochfit")
def main() -> None:
    """Posterior samples and evidence for stars and galaxies, from all exposures at once."""


@main.command()
@click.option("--out", metavar="DIR", type=FOLDER, default="epochfit-demo", help="Output folder.")
def demo(out: Path) -> None:
    """Fit simulated frames, and compare with the truth."""
    from epochfit.cli.demonstration import run_demo

    click.echo(run_demo(out))


@main.command()
@click.argument("folder", metavar="[FOLDER]", type=FOLDER, default=".")
@click.option("--out", metavar="DIR", type=FOLDER, help="Where to write.  [default: FOLDER]")
def init(folder: Path, out: Path | None) -> None:
    """Write a configuration for a folder of FITS files."""
    from epochfit.init_config import write_config

    click.echo(f"Wrote {write_config(folder, out or folder)}")


@main.command()
@source_argument
def check(config: Path) -> None:
    """Report every problem with the input, without fitting."""
    click.echo(epochfit.check(config))


@main.command()
@source_argument
@click.option("--out", metavar="DIR", type=FOLDER, required=True, help="Output folder.")
@click.option("--workers", metavar="N", type=COUNT, default=1, help="Processes on this machine.")
@click.option("--scheduler", metavar="ADDRESS", help="Use this Dask scheduler's workers instead.")
@click.option("--progress/--no-progress", default=True, help="Show a progress bar.")
def prepare(config: Path, out: Path, workers: int, scheduler: str | None, progress: bool) -> None:
    """Measure what frames lack, and detect their sources, without fitting."""
    from epochfit.pipeline.preparing import ACCOUNT

    path = epochfit.prepare(config, out, workers=workers, scheduler=scheduler, progress=progress)
    click.echo(f"{(out / ACCOUNT).read_text('utf-8')}Wrote {path}")


@main.command()
@source_argument
@click.option("--out", metavar="DIR", type=FOLDER, required=True, help="Output folder.")
@click.option("--workers", metavar="N", type=COUNT, default=1, help="Processes on this machine.")
@click.option("--scheduler", metavar="ADDRESS", help="Use this Dask scheduler's workers instead.")
@click.option("--seed", metavar="N", type=click.IntRange(min=0), help="Replace the file's seed.")
@click.option("--progress/--no-progress", default=True, help="Show a progress bar.")
@click.option("--quick", is_flag=True, help="Stop at the best fits, with Gaussian errors.")
def run(
    config: Path,
    out: Path,
    workers: int,
    scheduler: str | None,
    seed: int | None,
    progress: bool,
    quick: bool,
) -> None:
    """Fit every source, or resume a run that was stopped."""
    result = epochfit.run(
        config, out, workers=workers, scheduler=scheduler, seed=seed, progress=progress, quick=quick
    )
    click.echo(result.summary())


@main.command()
@folder_argument
@click.option(
    "--operator",
    "operators",
    metavar="NAME",
    multiple=True,
    help="An operator to apply; repeat for more.  [default: the run's own]",
)
def measure(folder: Path, operators: tuple[str, ...]) -> None:
    """Measure again from the stored samples, without pixels.

    The operators' columns of the catalogue are replaced, and the rest are kept.
    """
    epochfit.open_run(folder).remeasure(list(operators) or None)
    click.echo(f"Wrote {folder / 'catalog.parquet'}")


@main.command()
@click.argument("folders", metavar="[DIR]", type=FOLDER, nargs=-1)
@config_argument
@click.option("--out", metavar="FILE", type=FILE, required=True, help="A .parquet, .fits or .ecsv.")
@click.option("--model", "label", metavar="LABEL", help="Model to use.  [default: each one's best]")
@click.option("--per-exposure", is_flag=True, help="One flux an exposure, not one a band.")
@click.option("--workers", metavar="N", type=COUNT, default=1, help="Processes on this machine.")
def force(
    folders: tuple[Path, ...],
    config: Path,
    out: Path,
    label: str | None,
    per_exposure: bool,
    workers: int,
) -> None:
    """Measure a run's sources on other exposures; with no run, points at the listed positions."""
    if len(folders) > 1:
        raise click.UsageError("Give one run's folder at most.")
    folder = folders[0] if folders else None
    epochfit.force(folder, config, out, label=label, per_exposure=per_exposure, workers=workers)
    click.echo(f"Wrote {out}")


@main.command()
@folder_argument
@click.option("--id", "ids", metavar="ID", multiple=True, help="A source to show in detail.")
def report(folder: Path, ids: tuple[str, ...]) -> None:
    """Write DIR/report.html."""
    from epochfit.report import write_report

    click.echo(f"Wrote {write_report(epochfit.open_run(folder), ids=ids)}")


@main.command()
@folder_argument
@click.option("--out", metavar="FOLDER", type=FOLDER, required=True, help="Where to write them.")
def images(folder: Path, out: Path) -> None:
    """Write each exposure's model and residual, and each band's coadd."""
    click.echo(f"Wrote {len(epochfit.images(folder, out))} FITS files in {out}")


@main.command()
@folder_argument
@click.argument("path", metavar="FILE", type=FILE)
@click.option("--best", is_flag=True, help="Only id and the best_ columns.")
def export(folder: Path, path: Path, best: bool) -> None:
    """Write the catalogue as FILE.fits, FILE.ecsv or FILE.parquet, with units."""
    epochfit.open_run(folder).export(path, best=best)
    click.echo(f"Wrote {path}")


@main.command()
@folder_argument
@click.option("--model", "label", metavar="LABEL", default="galaxy", help="Model to learn from.")
@click.option("--out", metavar="FILE", type=FILE, required=True, help="The file to write.")
@click.option("--functions", metavar="N", type=COUNT, default=12, help="Size of the basis.")
@click.option("--components", metavar="N", type=COUNT, default=3, help="Gaussians in the prior.")
def train(folder: Path, label: str, out: Path, functions: int, components: int) -> None:
    """Learn a basis and a prior from a finished run."""

    stored = epochfit.open_run(folder)
    path = epochfit.train(stored, label, out, functions=functions, components=components)
    click.echo(f"Wrote {path}")


@main.command()
@folder_argument
@click.option("--model", "label", metavar="LABEL", default="galaxy", help="A galaxy model.")
@click.option("--out", metavar="FILE", type=FILE, required=True, help="A .parquet, .fits or .ecsv.")
def shear(folder: Path, label: str, out: Path) -> None:
    """Write each galaxy's shear and weight, for lensing."""
    click.echo(f"Wrote {epochfit.shear(folder, label, out)}")


@main.command()
@click.argument("name", required=False)
@click.option("--json", "as_json", is_flag=True, help="Print a list of {name, kind, ...}.")
def plugins(name: str | None, as_json: bool) -> None:
    """List what is installed, or show one plugin's settings."""
    from epochfit.cli.listing import describe, details, overview
    from epochfit_registry import Registry

    registry = Registry.installed()
    if name is None:
        for failure in registry.failures:
            click.echo(f"warning: {failure}", err=True)
    records = [describe(entry) for entry in (registry if name is None else [registry.find(name)])]
    if as_json:
        click.echo(json.dumps(records, indent=2))
    else:
        click.echo(overview(records) if name is None else details(records[0]))
