"""pm25map doctor"""

import click

from pm25map.errors import Pm25mapError


@click.command("doctor")
def command() -> None:
    """Show versions, and check each GPU against the CPU.

    The same simulated rasters are mapped and timed on every device. The exit status is 1 if a
    GPU fails, or if its maps differ from the CPU's by more than rounding.
    """
    from pm25map.cli.diagnosis import examine_devices, versions

    for name, text in versions().items():
        click.echo(f"{name:<10}{text}")
    findings = examine_devices()
    for finding in findings:
        click.echo(f"{finding.device:<10}{finding.text}")
    if len(findings) == 1:
        click.echo("Torch finds no GPU, so maps run on the CPU.")
    if unsound := [finding.device for finding in findings if not finding.sound]:
        raise Pm25mapError(
            f"Do not map on {' or '.join(unsound)}: use --device cpu, and report the lines above."
        )
