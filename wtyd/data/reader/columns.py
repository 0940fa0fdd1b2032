"""Which column is which."""

import functools
import re
import unicodedata
from collections.abc import Sequence

from wtyd.data.settings import LogSettings
from wtyd.errors import WtydError


def _names(stems: str, endings: str = "-") -> list[str]:
    """Each stem with each ending, where `-` is no ending."""
    return [stem + ending.strip("-") for stem in stems.split() for ending in endings.split()]


PEOPLE = "customer cust client user buyer member donor account shopper household subscriber contact patient"
EVENTS = "order invoice purchase transaction trans txn tx sale sales payment donation gift booking visit"
KEY = r"\w*(?<!pa)id|no|nr|num|number|key|code|ref|reference|hash"  # a word that makes a column's numbers labels

# The usual names for each role, best first, in the form that `simplify` gives.
_USUAL = {
    "customer": [
        *_names(PEOPLE, "id number no nr key code"),
        *_names("idcustomer idclient idcliente clienteid kundennummer kundennr kundenid customeruniqueid"),
        *_names(PEOPLE),
        *_names("kunde cliente cid uid customeremail email emailaddress billingemail customername"),
    ],
    "date": [
        *_names("date"),
        *_names(EVENTS, "date datetime timestamp time dt"),
        *_names("orderedat purchasedat dateofpurchase orderpurchasetimestamp datetime timestamp eventtime"),
        *_names("createdat createddate datecreated created paidat processedat"),
        *_names("bestelldatum rechnungsdatum datum fecha day time ts t week"),
    ],
    "amount": [
        *_names("amount total totalamount ordertotal grandtotal totalprice linetotal netamount netsales"),
        *_names(EVENTS, "amount value total"),
        *_names("revenue sales totalsales spend spent amountpaid monetaryvalue dollarvalue value amt"),
        *_names("subtotal betrag umsatz montant importe valor"),
    ],
    "quantity": _names("quantity qty units lineitemquantity quantityordered menge"),
    "price": _names("unitprice price itemprice lineitemprice priceeach priceperunit preis"),
}


def simplify(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", name).casefold()) or name


@functools.lru_cache(1 << 12)
def words(name: str) -> tuple[str, ...]:
    """In lower case and without accents: `OrderID` and `order_id` have the same two."""
    plain = "".join(letter for letter in unicodedata.normalize("NFKD", name) if not unicodedata.combining(letter))
    return tuple(re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain).casefold()))


def mentions(name: str, pattern: str) -> bool:
    return any(re.fullmatch(pattern, word) for word in words(name))


def consists_of(name: str, pattern: str) -> bool:
    return all(re.fullmatch(pattern, word) for word in words(name))


def _stem(name: str) -> str:
    """Also without a unit, as in `Total (EUR)` and `amount_usd`."""
    return simplify(re.sub(r"(?i)\(.*\)|\[.*\]|[ _](usd|eur|gbp|utc)$", "", name))


def named(names: Sequence[str], wanted: str) -> list[int]:
    """The columns that a setting means: by exact name, else in any case or spacing, else by position."""
    found = [index for index, name in enumerate(names) if name == wanted]
    found = found or [index for index, name in enumerate(names) if simplify(name) == simplify(wanted)]
    if not found and wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return [int(wanted) - 1]
    return found


def usual(names: Sequence[str], role: str) -> list[int]:
    """The columns with a usual name for `role`, best first."""
    stems = {index: stem for index, name in enumerate(names) if (stem := _stem(name)) in _USUAL[role]}
    return sorted(stems, key=lambda index: _USUAL[role].index(stems[index]))


def is_log_header(names: Sequence[str], settings: LogSettings) -> bool:
    given = {"customer": settings.customer_column, "date": settings.date_column}
    return len(names) > 1 and all(
        named(names, name) if name and not name.isdecimal() else usual(names, role) for role, name in given.items()
    )


def listing(names: Sequence[object], most: int = 25) -> str:
    return ", ".join(repr(str(name)[:40]) for name in names[:most]) + (" and more" if len(names) > most else "")


def only(names: Sequence[str], wanted: str, setting: str, source: str) -> int:
    found = named(names, wanted)
    if not found:
        raise WtydError(f"No column {wanted!r} in {source}. Set {setting} from {listing(names)}.")
    if len(found) > 1:
        places = " and ".join(str(index + 1) for index in found)
        raise WtydError(f"Columns {places} of {source} are all {wanted!r}. Rename one, or set {setting} to a number.")
    return found[0]


def likely_roles(names: Sequence[str], settings: LogSettings) -> list[list[str]]:
    """The name that each role would take by names alone."""
    given = {role: getattr(settings, f"{role}_column") for role in _USUAL}
    found = {role: named(names, name) if name else usual(names, role) for role, name in given.items()}
    roles = ["customer", "date", *(["amount"] if found["amount"] else ["price", "quantity"])]
    return [[simplify(names[column]) for column in found[role][:1]] for role in roles]
