"""What the words of a status say, if they are about an order. Whether they are is decided in `statuses.py`."""

import functools
import re
from enum import IntEnum

from wtyd.data.reader.columns import words


class Verdict(IntEnum):
    """From NOT_PURCHASE on a row is left out, and counted under the verdict's name."""

    PURCHASE, UNKNOWN, DOUBTFUL, NOT_PURCHASE, PLEDGED, FAILED, CANCELLED, REFUNDED, FILTERED = range(9)


# The first pattern that a value holds decides. German, French, Spanish, Italian, Portuguese and Dutch follow English.
_MEANINGS = (
    (
        Verdict.PURCHASE,
        r"partial\w*|part|partly|teil\w*|partiel\w*|parcial\w*|parzial\w*|deels|gedeeltelijk|won|"
        r"pledge (payment|paid|pay|fulfil\w*)|(payment|paid|fulfilled) (on |of )?pledge|"
        r"(not|no|non|never) (refund|cancel|return|void|fraud|error|chargeback)\w*|return (customer|visit|trip|ticket)",
    ),
    (
        Verdict.DOUBTFUL,
        r"(refund|cancel|return)\w* (request|pending|fail|denied|declined|rejected|cancel|revers)\w*|"
        r"(pending|requested) (refund|cancel|return)\w*|(delivery|shipping|email|sync) (fail|error)\w*",
    ),
    (
        Verdict.REFUNDED,
        r"refund(ed)?|return(ed)?|reversed|reversal|charged? ?back|credit (note|memo)|dispute lost|(ruck)?erstattet|"
        r"retoure|gutschrift|rembourse\w*|(reembolsad|devuelt|rimborsat|estornad|devolvid)[oa]|terugbetaald",
    ),
    (Verdict.CANCELLED, r"cancel\w*|void\w*|deleted|trash\w*|storn\w*|abgebrochen|annul\w*|anulad[oa]|geannuleerd"),
    (
        Verdict.FAILED,
        r"fail\w*|declined?|denied|rejected|refusee?d?|unsuccessful|not successful|error\w*|expired|blocked|bounced|"
        r"fraud\w*|uncollectible|abandoned|requires payment method|insufficient|timed out|fehlgeschlagen|abgelehnt|"
        r"echoue\w*|echec|(fallid|rechazad|fallit|rifiutat|recusad)[oa]|mislukt",
    ),
    (Verdict.PLEDGED, r"pledged?|promised|soft credit|write off|written off|closed lost|prospect\w*"),
    (
        Verdict.NOT_PURCHASE,
        r"^((wc )?(checkout |auto )?draft|test( order)?|quote|quotation|estimate|payout|withdrawal|cart)$",
    ),
    (
        Verdict.DOUBTFUL,
        r"pending|unpaid|not (paid|\w+ed)|hold|awaiting|waiting|incomplete|disputed?|unavailable|uncaptured|overdue|"
        r"past due|scheduled|requires|in kind|offen|ausstehend|attente|pendiente|pendente",
    ),
    (
        Verdict.PURCHASE,
        r"paid|complete\w*|succe\w*|captured|settled|approved|accepted|cleared|confirmed|delivered|(un)?shipped|"
        r"(un)?fulfilled|processed|processing|invoiced?|received|posted|closed|done|ok|authori[sz]ed|dispatched|sent|"
        r"sale|purchased?|order(ed)?|placed|payment|charged?|donation|gift|cash|active|bezahlt|abgeschlossen|"
        r"versendet|geliefert|payee?|terminee?|livree?|(pagad|completad|entregad|enviad|pagat|aprovad|concluid)[oa]|"
        r"pago|entregue|betaald|voltooid",
    ),
)
DATED, PLACEHOLDER_DATE = r".*\d.*\d.*\d.*", r"(0000|0001|1900|1970|9999).*"
FLAGS = {  # a column of true and false: what it says when true, and when false
    r"cancell?ed|cancel|cancell?ation|void|voided|deleted|storniert|storno": (Verdict.CANCELLED, Verdict.PURCHASE),
    r"failed|declined": (Verdict.FAILED, Verdict.PURCHASE),
    r"(fully )?refunded|refund|returned|reversed|charged back": (Verdict.REFUNDED, Verdict.PURCHASE),
    r"test|test mode|test order": (Verdict.NOT_PURCHASE, Verdict.PURCHASE),
    r"pledged?": (Verdict.PLEDGED, Verdict.PURCHASE),
    r"paid|captured|success|successful|succeeded|livemode": (Verdict.PURCHASE, Verdict.FAILED),
}
TRUE, FALSE = r"true|t|yes|y|1|1\.0|x|ja|wahr|oui|vrai|si", r"false|f|no|n|0|0\.0|nein|falsch|non|faux"


@functools.lru_cache(1 << 12)
def meaning(value: str) -> Verdict:
    text = " ".join(words(value))
    return next((verdict for verdict, pattern in _MEANINGS if re.search(rf"\b({pattern})\b", text)), Verdict.UNKNOWN)
