"""pm25map exposure"""

from pm25map.cli.questions import question_command

command = question_command(
    "exposure",
    """Say how much area, or how many people, pass a limit at once.

    The table has a row for the selection, or for each of --polygons: the share above --threshold by
    return period, and how often each share is reached, beside the record's own history.
    """,
    ("TABLE.csv", "A CSV file, or a GeoPackage as NAME.gpkg."),
)
