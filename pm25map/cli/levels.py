"""pm25map levels"""

from pm25map.cli.questions import question_command

command = question_command(
    "levels",
    """Map how high values get: return levels, and steps above a limit.

    Each cell gets a season, a trend, and a tail shared with its neighbours. Legal limits for PM2.5
    are for daily or annual means, and none is monthly. A stopped run goes on where it was.
    """,
)
