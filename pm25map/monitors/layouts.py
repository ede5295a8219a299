"""The layouts in which networks publish their measurements, declared as data.

Headings are compared without case, punctuation, units or remarks in brackets. In a list of them,
"A|B" means A or else B, and "A+B" means both.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import PurePath
from unicodedata import combining, normalize

import numpy as np

from pm25map.errors import InputError
from pm25map.raster.dates import DAY, HOUR
from pm25map.units import MICROGRAMS, in_micrograms

PM25 = "pm25"


@dataclass(frozen=True, eq=False)
class TableLayout:
    name: str
    signature: str
    """The headings by which it is recognised."""
    columns: str
    """ROLE=HEADINGS for each role. If the role "value" is absent, each pollutant has a column under
    its own name. Coordinates, and a flag or units just after a value, are read in any layout."""
    valid_flags: str = ""
    """A pattern for the flags of valid values. Without one, flags are read as English words."""
    units: str = MICROGRAMS
    """The units of particles, where the table does not state them."""
    date_order: str = ""
    """The network's habit, "dmy" or "mdy", for dates that could be read either way."""
    utc_offset: float = np.nan
    """How many seconds its clock is ahead of UTC. NaN stands for local time."""
    time_marks: str = "start"
    """Whether a time marks the "start" or the "end" of its sample."""
    length: float = np.nan
    """The length of each sample in seconds, unless a column states a longer one."""
    site_digits: tuple[int, ...] = ()
    """The digits of each part of a site's id, whose leading zeros a spreadsheet drops."""
    sites_in: str = "rows"
    """Where stations are named: in "rows", in "headings", or in the "title" above their columns."""

    @cached_property
    def headings(self) -> dict[str, str]:
        return dict(pair.split("=") for pair in self.columns.split("; "))


_AQS = (
    "site=State Code+County Code+Site Num|State Code+County Code+Site Number; instrument=POC; "
    "name=Local Site Name; pollutant=Parameter Code; units=Units of Measure; "
    "duration=Sample Duration; time=Date Local; "
)
_EMBASSY = "time=Year+Month+Day|Date; clock=Hour; site=Site; pollutant=Parameter; flag=QC Name; "

NETWORKS = (
    TableLayout(
        "US EPA, daily download",
        "Date+Site ID+POC+Source|Date+AQS_SITE_ID+POC",
        "time=Date; site=Site ID|AQS_SITE_ID; name=Site Name|Local Site Name; instrument=POC; "
        "pollutant=AQS Parameter Code; units=Units; percent=Percent Complete; source=Source; "
        "method=Method Code",
        date_order="mdy",
        length=DAY,
        site_digits=(9,),
    ),
    TableLayout(
        "US EPA, daily summary",
        "State Code+County Code+Date Local+Arithmetic Mean",
        _AQS + "value=Arithmetic Mean; percent=Observation Percent; events=Event Type; "
        "method=Method Code; validity=Validity Indicator",
        date_order="mdy",
        length=DAY,
        site_digits=(2, 3, 4),
    ),
    TableLayout(
        "US EPA, hourly",
        "State Code+County Code+Date Local+Time Local+Sample Measurement",
        _AQS + "clock=Time Local; UTC time=Date GMT; UTC clock=Time GMT; value=Sample Measurement",
        date_order="mdy",
        length=HOUR,
        site_digits=(2, 3, 4),
    ),
    TableLayout(
        "AirNow",
        "AQSID+ValidDate+ValidTime|FullAQSCode+UTC+RawConcentration",
        "time=ValidDate|UTC; clock=ValidTime; zone=GMTOffset; site=AQSID|FullAQSCode; "
        "name=SiteName; value=RawConcentration; pollutant=Parameter; units=Unit",
        date_order="mdy",
        utc_offset=0,
        length=HOUR,
        site_digits=(9,),
    ),
    TableLayout(
        "US embassies",
        "Site+Parameter+Date+Raw Conc.+QC Name",
        _EMBASSY + "value=Raw Conc.; units=Conc. Unit",
        valid_flags="Valid",
        time_marks="end",
        length=HOUR,
    ),
    TableLayout(
        "US embassies, older files",
        "Site+Parameter+Date+Hour+Value+Duration+QC Name",
        _EMBASSY + "value=Value",  # Unit is misspelt in some years
        valid_flags="Valid",
        length=HOUR,
    ),
    TableLayout(
        "OpenAQ",
        "location_id+datetime+parameter+value|location_id+datetimeUtc+parameter+value"
        "|location+utc+parameter+value|location+date.utc+date.local+parameter+value",
        "time=datetime|datetimeLocal|local|date.local|datetimeUtc|utc; site=location_id|location; "
        "name=location_name|location; instrument=sensors_id; pollutant=parameter; value=value; "
        "units=units|unit",
        time_marks="end",
    ),
    TableLayout(
        "EEA",
        "SamplingPoint+Start+Value|SamplingPoint+DatetimeBegin+Concentration",
        "time=Start|DatetimeBegin; end=End|DatetimeEnd; duration=AggType|AveragingTime; "
        "site=AirQualityStationEoICode|SamplingPoint; instrument=SamplingPoint; flag=Validity; "
        "pollutant=AirPollutant|Pollutant; value=Value|Concentration; percent=DataCapture; "
        "units=Unit|UnitOfMeasurement",
        valid_flags="[1-4]",
        date_order="dmy",
        utc_offset=HOUR,
    ),
    TableLayout(
        "CPCB",
        "From Date+To Date",
        "time=From Date; end=To Date; site=Station ID|Site ID|Station|Site",
        date_order="dmy",
        sites_in="title",
    ),
    TableLayout(
        "UK-AIR",
        "Date+Status+PM2.5 particulate matter|Date+Status+PM10 particulate matter",
        "time=Date; clock=Time; flag=Status",
        valid_flags=r"(?!S\b).*",  # all but S, for suspect
        date_order="dmy",
        utc_offset=0,
        time_marks="end",
        sites_in="title",
    ),
    TableLayout(
        "CNEMC",
        "date+hour+type",
        "time=date; clock=hour; pollutant=type",
        length=HOUR,
        sites_in="headings",
    ),
    TableLayout(
        "NAPS",
        "NAPS ID+Date+H01",
        "time=Date; site=NAPS ID; name=City; pollutant=Pollutant; instrument=Method Code|Method",
        time_marks="end",
        length=HOUR,
        site_digits=(6,),
    ),
    TableLayout(
        "AirKorea",
        "측정소코드+측정일시",
        "time=측정일시; site=측정소코드; name=측정소명",
        time_marks="end",
        length=HOUR,
    ),
)

PLAIN = TableLayout(
    "a plain table",
    "",
    "time=datetime local|date local|local date|datetime|timestamp|date|datum|fecha|data|日期"
    "|year+month+day|sample date|period.datetimeFrom.local|datetime begin|start|start date"
    "|start time|date de début|local time|local|year+month|time|day|month|year month; "
    "clock=time local|local time|time|start time|hour+minute|hour|hora|heure|stunde|uhrzeit"
    "|time utc|time gmt|hour utc|hour ending|end time; "
    "UTC time=datetime utc|period.datetimeFrom.utc|timestamp utc|date gmt|date utc|time utc|utc; "
    "UTC clock=time gmt|time utc|hour utc; "
    "end=period.datetimeTo.local|datetime end|end|end date|end time|date de fin; "
    "site=site id|aqs site id|station id|id station|location id|site code|station code|code site"
    "|site|station|air quality station eoi code|location|monitor|monitor id|code|id|site name"
    "|station name|location name|sampling point id|sampling point; "
    "name=site name|local site name|station name|air quality station name|location name|nom site"
    "|location|name; "
    "instrument=poc|sensors id|sensor id|sensor index|sampling point id|sampling point|instrument"
    "|instrument id|sensor|device id|device; "
    "value=sample measurement|arithmetic mean|concentration|value|conc|measurement|mean|average"
    "|valeur|valor|wert; "
    "pollutant=aqs parameter code|parameter code|air pollutant|pollutant|parameter|param"
    "|parameter name|id parameter|pollutant name|pollutant id|polluant|species|variable; "
    "units=units|unit|units of measure|unit of measurement|parameter units|unité de mesure; "
    "flag=flag|flags|qc flag|quality flag|qa flag|qc|qa|qc name|qc code|quality|status|data flag"
    "|flag code|quality code|qc status|data status|instrument status|validation; "
    "validity=validity|valid|is valid|validité; "
    "percent=percent complete|observation percent|data capture|coverage.percentComplete; "
    "duration=sample duration|duration|averaging time|averaging period; "
    "events=event type; source=source",
    units="",
    time_marks="",
)
"""The usual headings of each role, for tables in no network's layout."""

_PARTICLES = re.compile(
    r"(?:daily|hourly|monthly)?(?:mean|avg)?pm(25|2p5|10)(?:localconditions|total010umstp|mass|lc"
    r"|conc|concentration|mean|avg|value|principal|particulatematter|88101|88502|81102)*(?:ugm3)?"
)
_CODES = {"88101": PM25, "88502": PM25, "6001": PM25, "81102": "pm10", "5": "pm10"}  # EPA, EEA


@lru_cache(2**16)
def plain(text: str) -> str:
    """A text in lower case, without spaces or punctuation."""
    return re.sub(r"[\W_]", "", normalize("NFKC", text).casefold())


@lru_cache(2**16)
def are_units(text: str) -> bool:
    return bool(in_micrograms(normalize("NFKC", text))) or plain(text) in ("ppb", "ppm")


@lru_cache(2**16)
def split_units(heading: str) -> tuple[str, str]:
    """Split a heading such as "PM2.5 (ug/m3)". Any other brackets belong to the name."""
    parts = re.fullmatch(r"(.+?)[ _]*[(\[ _]([^(\[ _]*(?:[ _]m-?3)?)[)\]]?", heading)
    return (parts[1], parts[2]) if parts and are_units(parts[2]) else (heading, "")


@lru_cache(2**16)
def heading_key(heading: str) -> str:
    """A heading without its units, remarks, HTML tags or a translation after "//"."""
    return plain(re.sub(r"(?i)[(\[](?!(utc|gmt)[)\]]).*|//.*|</?sub>", "", split_units(heading)[0]))


@lru_cache
def alternatives(headings: str) -> list[list[str]]:
    """Split a list such as "A|B+C" into its groups of heading keys."""
    return [[*map(heading_key, group.split("+"))] for group in headings.split("|") if group]


def find_columns(keys: Sequence[str], headings: str) -> list[int]:
    """The columns of the first alternative that the header has, or none."""
    complete = (group for group in alternatives(headings) if all(key in keys for key in group))
    return [keys.index(key) for key in next(complete, ())]


@lru_cache(2**16)
def has_role(heading: str, *roles: str) -> bool:
    """Whether this is a usual heading for one of the roles."""
    return any([heading_key(heading)] in alternatives(PLAIN.headings[role]) for role in roles)


@lru_cache(2**16)
def is_time_heading(heading: str) -> bool:
    lists = [layout.headings["time"] for layout in (*NETWORKS, PLAIN)]
    groups = alternatives("|".join([*lists, PLAIN.headings["UTC time"]]))
    return any(heading_key(heading) in group for group in groups)


@lru_cache(2**16)
def pollutant_of(text: str) -> str:
    """One name for all spellings and codes of PM2.5, and one for those of PM10."""
    text = split_units(text.rpartition("/pollutant/")[2])[0]
    word = plain(re.sub(r"(?i)\((hourly|daily) measured\)|</?sub>", "", text))
    if particles := _PARTICLES.fullmatch(word):
        return "pm10" if particles[1] == "10" else PM25
    return _CODES.get(word, word)


def layout_of(keys: Sequence[str]) -> TableLayout:
    """The network's layout that these heading keys match, or else `PLAIN`.

    A table with a column of values cannot be of a layout that has a column for each site.
    """
    possible = (n for n in NETWORKS if n.sites_in != "headings" or not names_values(keys))
    return next((network for network in possible if find_columns(keys, network.signature)), PLAIN)


def names_values(keys: Sequence[str]) -> bool:
    """Whether a heading names the values, as "Value" or "PM2.5" does."""
    return bool(find_columns(keys, PLAIN.headings["value"] + "|PM2.5|PM10"))


def are_particles(var: str | None) -> bool:
    return pollutant_of(var or PM25) in (PM25, "pm10")


_AXIS_WORDS = {
    "longitude": "longitude lon long lng longitud longitudine langengrad "
    "długosc λ lambda boylam 经度 經度 経度",
    "latitude": "latitude lat latitud latitudine breitengrad szerokosc φ phi enlem 纬度 緯度",
    "x": "x easting",
    "y": "y northing",
}
_PAIRS = (("longitude", "latitude"), ("x", "y"))
# What may stand beside such a word. "long name" and "lat error" are no coordinates.
_BESIDE_AXIS = re.compile(
    r"site|station|stn|monitor|point|location|gps|geo|wgs|84|epsg|4326|coord(inate)?s?|dd|dms|dec"
    r"|decimal|deg(rees?)?|geograficzna|etrs|89|nad|83|in|[nsew]|north|south|east|west|m|met(er|re)s"
)
MISSING = {"", "na", "n/a", "#n/a", "n.a.", "nan", "null", "none", "<na>", "-", "--", "?", "."}


@lru_cache(2**16)
def heading_words(heading: str) -> list[str]:
    """The words and numbers of a heading, in lower case and without accents."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", heading.partition("//")[0])
    unaccented = "".join(c for c in normalize("NFKD", spaced) if not combining(c))
    return re.findall(r"[^\W\d_]+|\d+", unaccented.casefold())


def _columns_of(axis: str, header: Sequence[str]) -> list[int]:
    def names(heading: str) -> bool:
        rest = [word for word in heading_words(heading) if not _BESIDE_AXIS.fullmatch(word)]
        return len(rest) == 1 and rest[0] in _AXIS_WORDS[axis].split()

    return [column for column, heading in enumerate(header) if names(heading)]


def names_coordinates(cells: Sequence[str]) -> bool:
    """Whether one cell names each coordinate. The title "Sites with lat and lon" does not."""
    return any(all(_columns_of(axis, cells) for axis in pair) for pair in _PAIRS)


def place_columns(header: Sequence[str], name: str) -> dict[str, int]:
    """The columns of longitude and latitude or, failing those, of x and y."""
    for pair in _PAIRS:
        by_axis = {axis: _columns_of(axis, header) for axis in pair}
        if all(by_axis.values()):
            for axis, columns in by_axis.items():
                if len(columns) > 1:
                    both = " and ".join(repr(header[column]) for column in columns[:2])
                    raise InputError(f"{name} has {axis} twice, as {both}: remove or rename one.")
            return {axis: columns[0] for axis, columns in by_axis.items()}
    raise InputError(
        f"{name} has no header that names the coordinates: call two columns longitude and latitude."
    )


def loose_id(site: str) -> str:
    """An id without case, punctuation, leading zeros, or the EEA's country in front."""
    return plain(re.sub(r"^[A-Z]{2}/|(?<=\d)\.0$", "", site)).lstrip("0")


TEXT = (".csv", ".tsv", ".tab", ".txt", ".dat", ".psv", "")
WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")


_SUFFIXES = (".csv", ".tsv", ".dat", ".csv.gz", ".parquet", ".pq", *WORKBOOKS)


def is_table(path: PurePath) -> bool:
    return path.name.lower().endswith(_SUFFIXES) and not path.name.startswith((".", "~$"))
