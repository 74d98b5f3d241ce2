"""bmsd init and bmsd check."""

from pathlib import Path
from typing import Annotated

import typer

from bms_daemon.cli.options import Profile


def init(profile: Profile = "lfp") -> None:
    """Print a commented config to start from."""
    from bms_daemon.config.profiles import profile_path

    print(profile_path(profile).read_text(encoding="utf-8"), end="")


def check(
    file: Annotated[Path, typer.Argument(help="The config to check.")],
    with_compile: Annotated[
        bool, typer.Option("--compile", help="Also compile its estimators, for a quick start.")
    ] = False,
) -> None:
    """Check a config, and print the limits that result from it."""
    from bms_daemon.config.describe import describe
    from bms_daemon.config.load import load_config
    from bms_daemon.outputs.extras import missing_extras

    config = load_config(file)
    lines = [*describe(config), *(f"Warning: {problem}" for problem in missing_extras(config))]
    if with_compile:
        from bms_daemon.pack import Pack

        Pack(config)
    print("\n".join([*lines, "", f"{file} is valid."]))
