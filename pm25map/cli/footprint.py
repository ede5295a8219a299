"""pm25map footprint"""

from pm25map.cli.questions import question_command

command = question_command(
    "footprint",
    """Map the chance that each cell is extreme when one place is.

    Extremes are those for the season and the decade, unless --no-deseasonalize or --no-detrend.
    """,
)
