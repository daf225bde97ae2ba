"""What columns and units may be called, whatever the case, spacing or punctuation."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Iterable
from functools import lru_cache

_WEEK_START = "week start, week starting, week commencing, week beginning, week of"
# What a column of periods says of them.
_PERIODS = {
    "due": "due, due date, date due, delivery date, ship date, request date, requested date, "
    "required date, need date, promise date, requested delivery date",
    "week": f"week, weeks, wk, ww, work week, iso week, calendar week, cw, kw, week no, "
    f"week number, {_WEEK_START}, week end, week ending, year week, cal year week, "
    "calendar year week, due week",
    "": "period, date, ds, bucket, time bucket",
    "day": "day, calendar day",
    "month": "month, months, year month, calendar month, cal year month, calendar year month",
    "quarter": "quarter, year quarter, calendar quarter",
}
_SYNONYMS = {
    "week": ", ".join(_PERIODS.values()),
    "week_start": _WEEK_START,
    "year": "calendar year, cal year",
    "product": "products, product name, product id, product code, part, part number, part no, "
    "item, item code, sku, device, material, material number, unique id",
    "order": "order id, order no, order number, order line, sales order, so, po, purchase order",
    "due date": f"{_PERIODS['due']}, due in, due by, due week, week, ww, work week, date",
    "quantity": "qty, order qty, order quantity, open qty, open quantity, demand, lots, wafers",
    "customer": "customer id, customer name, client, account, sold to, ship to, channel, region",
    "measure": "key figure, metric, series, variable",
    "unit": "units, uom, base unit, unit of measure, base unit of measure",
    "lots": "starts, lot starts, release, releases, plan, planned lots, quantity, qty",
    "demand": "forecast, demand forecast, mean, mean demand, orders, sales, quantity, qty, "
    "yhat, order qty, order quantity, open qty, open quantity",
    "std": "sd, stdev, std dev, sigma, standard deviation, demand std, std demand",
    "forecast": "forecasts, fcst, forecast demand, forecasted demand, demand forecast, "
    "forecast qty, predicted, yhat",
    "actual": "actuals, actual demand, actual qty, actual sales, demand, orders, customer orders, "
    "sales, observed, y",
    "cv": "coefficient of variation",
    "min": "minimum, min lots, min release, min starts, at least",
    "max": "maximum, max lots, max release, max starts, at most",
    "from": "start, begin, from week, first week, start week, from date, start date",
    "to": "end, until, through, to week, last week, end week, to date, end date",
    "machines": "tools, change, machine change",
    "stock_cost": "holding cost, inventory cost",
    "lot": "lot id, lot name, lot no, lot number",
    "step": "step no, step number, current step",
    "operation": "oper, op, op no, operation no, operation number, operation id, operation name, "
    "current operation, step id, step name, curstep",
    "status": "state, lot status, lot state, order status",
    "hold": "on hold, held, hold flag, is on hold",
    "hold_until": "held until, on hold until, hold end, hold ends, hold end date, hold for, "
    "hold remaining, hold release, hold release date",
    "remaining": "remaining time, time remaining, time left",
    "due": "due in, due date",
    "released": "release date, start date, started, start",
    "priority": "prio, prior, lot priority, rank, priority rank",
    "wafers": "wafer count, quantity, qty, pieces",
    "station": "tool group, workstation",
    "machine": "machine no, machine number",
    "as_of": "snapshot time, snapshot date",
    "remark": "remarks, comment, comments, note, notes, description",
}
_SYNONYMS["period"] = _SYNONYMS["week"]
_PERIOD_OF = {
    name: kind for kind, names in _PERIODS.items() for name in names.replace(" ", "").split(",")
}
TIME_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1 / 60),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 1.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 60.0),
    **dict.fromkeys(("d", "day", "days"), 24 * 60.0),
    **dict.fromkeys(("wk", "week", "weeks"), 7 * 24 * 60.0),
}
"""Minutes in each."""
LOT_UNITS = {
    word + per: "lots" if word.startswith("lot") else "wafers"
    for word in ("lot", "lots", "wafer", "wafers")
    for per in ("", "week", "wk", "perweek", "aweek")
}
"""What each unit counts, in all or per week."""
PERCENT = ("%", "pct", "percent", "%ofdemand")
_BRACKETED = re.compile(r"(.*)[(\[]([^()\[\]]*)[)\]]", re.DOTALL)
_TOTAL = re.compile(
    r"(grand |sub ?)?totals?|sum|summe|gesamt|totale|average|avg|mean|合計|合计|總計|总计|합계"
    r"|(sub ?)?total .*|.* (sub ?)?total"
)


def folded(text: str) -> str:
    """A name without its case, its spaces and the width of its letters."""
    return "".join(unicodedata.normalize("NFKC", text).casefold().split())


@lru_cache(maxsize=4096)
def key(text: str) -> str:
    """The letters and digits of a header."""
    return re.sub(r"[^\w%#]|_", "", folded(text))


def _words(text: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", text[:200]))
    return re.findall(r"[^\W_]+|%", spaced.casefold())


@lru_cache(maxsize=256)
def _spellings(name: str) -> frozenset[str]:
    return frozenset(map(key, [name, *_SYNONYMS.get(name, name).split(",")]))


def identify(header: str, names: Iterable[str]) -> tuple[str, str] | None:
    """Which of `names` a header means, and its unit: ``Age (h)`` and ``age_h`` give (age, h)."""
    text = unicodedata.normalize("NFKC", header[:200]).strip()
    readings = [(key(text).rstrip("#"), "")]
    if bracketed := _BRACKETED.fullmatch(text):
        readings = [(key(bracketed[1]), bracketed[2].strip()), *readings]
    words = _words(text)
    for cut in range(1, len(words)):
        unit = "".join(words[cut:]).removeprefix("in")
        if unit in TIME_UNITS or unit in LOT_UNITS or unit in PERCENT:
            readings.append(("".join(words[:cut]), unit))
    for name in names:
        for stem, unit in readings:
            if stem in _spellings(name):
                return name, "" if unit == "-" else unit
    return None


def means(header: str, name: str) -> bool:
    return identify(header, [name]) is not None


def period_kind(header: str) -> str | None:
    """What a header calls its periods: a key of `_PERIODS`, or None if it names no period."""
    return _PERIOD_OF.get(key(re.split(r"[(\[]", header[:200])[0]).rstrip("#"))


def replaces(header: str, earlier: str) -> bool:
    """Of two columns of periods the first counts, unless the later is finer or is a due date."""
    new, old = period_kind(header), period_kind(earlier)
    coarse = {"day": 1, "month": 2, "quarter": 3}
    return (new, old) == ("due", "") or coarse.get(new or "", 0) < coarse.get(old or "", 0)


def is_unit(text: str) -> bool:
    """Whether a cell could stand in a row of units."""
    bracketed = text.startswith(("(", "[")) and text.endswith((")", "]"))
    return bracketed or key(text) in ("", "%", *TIME_UNITS, *LOT_UNITS)


def is_total(text: str) -> bool:
    """Whether a cell labels a total or an average."""
    return _TOTAL.fullmatch(" ".join(_words(text))) is not None


def misspelt(header: str, names: Collection[str]) -> str | None:
    """The one of `names` that an unknown header was most likely meant to be."""
    written, words = key(header[:200]), _words(header)
    for name in names:
        close = difflib.SequenceMatcher(None, written, key(name)).ratio() >= 0.8
        if close or sorted(written) == sorted(key(name)) or words[:1] == [name]:
            return name
    return None


def _loosely(name: str) -> str:
    """Spreadsheets drop the zeros before a number, and data frames add ``.0`` after it."""
    number = re.fullmatch(r"0*(\d+)(\.0)?", plain := folded(name[:300]))
    return number[1] if number else plain


class Names:
    """Finds a fab's name for a product, a station or a step, which a table may spell loosely."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = tuple(names)
        self._exact = {name.strip(): name for name in self.names}
        self._alike: dict[str, list[str]] = {}
        for name in self.names:
            self._alike.setdefault(_loosely(name), []).append(name)

    def find(self, text: str) -> str | None:
        if text in self._exact:
            return self._exact[text]
        alike = self._alike.get(_loosely(text), [])
        return alike[0] if len(alike) == 1 else None
