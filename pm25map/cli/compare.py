"""pm25map compare"""

from pm25map.cli.questions import question_command

command = question_command(
    "compare",
    """Map how dependence differs between two periods, with a test.

    It takes the options of `map`; on real data, give --deseasonalize --detrend. A change may be the
    product's own, so the figure shows its eras.
    """,
)
