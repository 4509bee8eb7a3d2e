"""The words of tables in the common languages: months, the headers of dates, and notes on a column."""

import functools
import re
import unicodedata
from collections.abc import Collection

_LANGUAGES = "de fr es it pt nl sv da nb fi pl cs sk hu ro tr el ru uk id".split()
# These are known only by all twelve names, as listopad is October in Croatian and November in Polish.
_MORE_LANGUAGES = (
    "hr sl sr sr_Latn bs bg mk be lt lv et is ga cy ca eu gl sq ms fil vi sw af az kk ka hy".split()
)
_MORE_LANGUAGES += "ar he fa hi bn th zh ja ko".split()
_ROMAN = "i ii iii iv v vi vii viii ix x xi xii".split()
_ENGLISH = "january february march april may june july august september october november december".split()
_HEADERS = {
    "date": "date dates datetime period periode periodo ds datum fecha data dato tarih дата период 日期 日付 "
    "yymmdd yyyymm yyyymmdd yyyymmddhh",
    "time": "time timestamp ts epoch unix unixtime millis zeit uhrzeit zeitstempel temps horodatage tiempo "
    "tempo tijd tid czas время 时间 時刻",
    "year": "year yr yyyy jahr annee an ano anno jaar ar aar vuosi rok yil год 年",
    "quarter": "quarter qtr quartal trimestre kwartaal kvartal kwartal квартал yearquarter yearqtr",
    "month": "month mo mon mm monat mois mes mese maand manad maned kuukausi miesiac mesic ay месяц 月",
    "week": "week wk woche kw semaine semana settimana vecka uge неделя yearweek yyyyww epiweek isoweek",
    "day": "day dy dd doy tag jour dia giorno dag paiva dzien den gun день 日",
    "hour": "hour hr hh stunde heure hora ora uur timme godzina saat час",
    "minute": "minute min mn minuto minuut minut",
    "second": "second sec ss sekunde seconde segundo secondo",
}
_KINDS = {word: kind for kind, listed in _HEADERS.items() for word in listed.split()}
_QUALIFIERS = {"observation", "obs", "ref", "utc", "gmt", "local", "s", "ms", "us", "ns", "of"}
_ABOUT = re.compile(
    r"(pre)?units?|einheit|unite|unidade?|unita|eenheid|source|quelle|fuente|fonte|bron|ticker|symbol|codes?"
    r"|cdid|(important )?notes?|(next )?release( date)?|last updated?|frequency|.*:"
)
_FLAG = re.compile(r"^(obs|conf)_|flag|status|statut|note|comment|remark|quality|kommentar|bemerkung")
_TOTAL = re.compile(r"(grand )?(totale?|totaal|sum|summe|somme|suma|gesamt|insgesamt|average|mean):?")
_ABSENT = re.compile(r"missing|no.?data|fill.?value|fehl|manquant|faltante|ausente|mancant|ontbrek")


def _plain(text: str) -> str:
    """Remove letter case and accents."""
    letters = unicodedata.normalize("NFD", text.casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


@functools.cache
def _months(language: str) -> set[tuple[str, int]]:
    from babel.dates import get_month_names

    return {
        (_plain(name).rstrip("."), number)
        for width in ("wide", "abbreviated")
        for context in ("format", "stand-alone")
        for number, name in get_month_names(width, context, language).items()
    }


@functools.cache
def _foreign_months() -> set[tuple[str, int]]:
    return {("mrz", 3), ("maerz", 3)}.union(*map(_months, _LANGUAGES))


def twelve_months(names: Collection[str]) -> dict[str, str]:
    """Return the English for those of these names that are all the months of a language, or I to XII."""
    plain = {_plain(name).rstrip("."): name for name in names}
    if len(plain) >= 12:
        for language in ["", "en", *_LANGUAGES, *_MORE_LANGUAGES]:
            known = _months(language) if language else zip(_ROMAN, range(1, 13), strict=True)
            found = {plain[name]: _ENGLISH[number - 1] for name, number in known if name in plain}
            if len(set(found.values())) == 12:
                return found
    return {}


@functools.lru_cache(4096)
def month(word: str) -> int | None:
    """Return the month whose name begins with these three letters or more, if there is just one."""
    if len(word := _plain(word).rstrip(".")) < 3 or not word.isalpha():
        return None
    found = {number for number, name in enumerate(_ENGLISH, 1) if name.startswith(word)}
    if not found:
        fitting = {(name, number) for name, number in _foreign_months() if name.startswith(word)}
        found = {number for name, number in fitting if name == word} or {number for _, number in fitting}
    return found.pop() if len(found) == 1 else None


def date_kind(header: str) -> str | None:
    """Return what a header says that its column holds: "date", "time", or a part such as "month"."""
    words = re.findall(r"[^\W_]+", _plain(re.sub(r"(?<=[a-z])(?=[A-Z])|[(\[].*", " ", header)))
    if "".join(words) in _KINDS:
        return _KINDS["".join(words)]
    kinds = [_KINDS.get(word) for word in words if word not in _QUALIFIERS]
    if not kinds or None in kinds:
        return None
    return kinds[0] if len(set(kinds)) == 1 or "of" in words else "date"


def describes_columns(label: str) -> bool:
    """Say whether a row with this label tells something about the columns, such as their units."""
    return bool(_ABOUT.fullmatch(_plain(label)))


def is_flag(header: str) -> bool:
    """Say whether a column with this header holds remarks on single values."""
    return bool(_FLAG.search(_plain(header)))


def is_total(label: str) -> bool:
    """Say whether a row with this label sums up the others."""
    return bool(_TOTAL.fullmatch(_plain(label)))


def mentions_missing(line: str) -> bool:
    """Say whether a line of text speaks of missing values."""
    return bool(_ABSENT.search(_plain(line)))
