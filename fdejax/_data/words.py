"""The words for times and totals, in English, German, French, Spanish, Italian, Portuguese and Dutch."""

import re
import unicodedata

# Each constant is a regular expression for one word, in lower case and without accents.
DATE = "dates?|[a-z]*datum|data|fecha|dato|datetime|timestamp|дата|日期|日付"
YEAR = "year|yr|jahr|meldejahr|annee|ano|anno|jaar"
MONTH = "months?|yearmonth|monat|mois|mes|mese|maand"
WEEK = "weeks?|wk|isoweek|epiweek|yearweek|kw|woche|meldewoche|kalenderwoche|semaine|semana|settimana"
QUARTER = "quarters?|qtr|yearquarter|quartal|trimestre|kwartaal"
SEASON = "seasons?|saison|temporada|stagione|seizoen|winter|fy"
HOUR = "hour|uhrzeit|stunde|heure|hora|ora|uur"
DAY = "days?|tag|jour|dia|giorno|dag"
TIME = f"{DATE}|{YEAR}|{MONTH}|{WEEK}|{DAY}|{QUARTER}|time|t|zeit|temps|tiempo"
UNIT = f"{WEEK}|{MONTH}|{QUARTER}"  # the periods that are numbered within their year
WEEK_LABEL = f"w|s|se|{WEEK}"  # before a week's number
QUARTER_LABEL = f"q|t|{QUARTER}"
YEAR_NUMBER = r"1[5-9]\d\d|2[01]\d\d"
TOTAL = (
    "total[ei]?s?|totaal|sum|summe|suma|gesamt|insgesamt|all|alle|both|tous|todos|tutti|ensemble|overall|"
    "mean|average|合計|合计|итого"
)
COUNT = (
    "n|new|counts?|number|num|total|cases?|confirmed|positives?|deaths?|admissions?|tests?|value|"
    "anzahl|falle?|cas|nombre|casos|casi|aantal"
)
MEASURE = "measures?|metrics?|indicators?|indicateur|indicador|indikator|variables?|statistic|kennzahl"
MEASURES = (  # no two of these can be added up
    "cases?|confirmed|infect(ed|ions?)|positives?|falle?|cas|casos|casi|confirmados|gevallen",
    "deaths?|dead|died|deceased|fatalities|todesfalle|verstorbene?|deces|muertes|fallecidos|obitos|deced[a-z]+|overleden",
    "tests?|tested|testungen|pruebas|tamponi|testes",
    "recover(ed|ies)|genesene?|gueris|recuperados|guariti",
    "hosp|hospitali[sz][a-z]+|admissions?|admitted|ricoverati",
    "icu|intensive|ventilated",
    "vaccin[a-z]+|doses|impfungen",
    "active",
    "population",
    "cum|cumulative",
)
IDENTITY = "id|uid|uuid|no|nr"
AGE = "age|alter|edad|eta|idade|leeftijd"
ATTRIBUTE = f"{AGE}|id|sexe?|gender|code|zip|postcode|fips|lat|latitude|lon|long|longitude"

_START = r"\w*(start|starts|starting|begin|beginn|beginning|anfang)|start\w+|commencing|debut|inicio|inizio|wc|von"
_FROM = "from|ab|vom|du|del|dal|desde|vanaf"
_END = r"(week|month|period)?(end|ends|ending|ended)(date)?|\w*ende|fin|fim|fine|einde|we|to|until|bis"
_SEASON = re.compile(rf"({YEAR_NUMBER}) ?[-/–_] ?(\d\d|\d{{4}})\*?")
_NUMBERED = re.compile(rf"((epi ?)?({WEEK_LABEL})|m|{MONTH}|q|{QUARTER}|{DAY})?[-_. ]*(?P<number>\d{{1,3}})")
_MONTH_NAMES = (
    "january januar janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)


def plain(text: str) -> str:
    """The text in lower case and without accents."""
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFD", text.casefold())
    return unicodedata.normalize("NFC", "".join(letter for letter in letters if not unicodedata.combining(letter)))


def mentions(name: str, word: str) -> bool:
    """Whether one of the name's words, as in "report_week" or "ReportWeek", matches the pattern `word`."""
    parts = re.findall(r"[^\W\d_]+", plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))
    return any(re.fullmatch(word, part) for part in parts)


def is_named(name: str, word: str = TIME) -> bool:
    """Whether the whole name matches the pattern `word`, apart from spaces and punctuation."""
    return bool(re.fullmatch(word, re.sub(r"[\W_]", "", plain(name))))


def end_named(name: str) -> str | None:
    """The end of a period that a name means: "start" for "Week of", "end" for "week ending", or else None."""
    if is_named(name, f"({TIME}|period)(of|{_FROM})|({_START})?({_FROM})({DATE})?|wc({DATE})?|firstday.*"):
        return "start"
    if mentions(name, "since|from|after|seit|depuis|desde"):  # as in "days since start"
        return None
    return (
        "end" if mentions(name, _END) or is_named(name, "we|lastday.*") else "start" if mentions(name, _START) else None
    )


def first_year(season: str) -> int | None:
    """2015 for "2015/16" or "2015-2016". None if the text does not name two successive years."""
    match = _SEASON.fullmatch(season)
    return int(match[1]) if match and str(int(match[1]) + 1).endswith(match[2]) else None


def unit_of(label: str) -> str | None:
    """The unit of time that a label such as "Mar", "Week 03" or "Q1", or a column's name, stands for."""
    if month_number(plain(label).rstrip(".")):
        return "month"
    units = {"quarter": f"q|{QUARTER}", "day": f"{DAY}|doy|dayofyear", "week": f"{WEEK_LABEL}|weekofyear"}
    return next((unit for unit, word in (units | {"month": f"m|{MONTH}"}).items() if mentions(label, word)), None)


def month_number(word: str) -> int | None:
    """The month, from 1, that a plain word names. Any unambiguous beginning of three letters or more will do."""
    months = [number for number, names in enumerate(_MONTH_NAMES, 1) if f" {word}" in f" {names}"]
    return months[0] if len(months) == 1 and len(word) > 2 else None


def period_number(cell: str) -> int | None:
    """The number that "Mar", "Week 03" or "3" gives to a month, week or day."""
    text = plain(cell).rstrip(".")
    return int(match["number"]) if (match := _NUMBERED.fullmatch(text)) else month_number(text)
