"""The shape of every rule: it acts on proof, and on suspicion it changes nothing and says so."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

from wtyd.data.reader.log import Log


class Proof(dict[str, Any]):
    """Facts that the data settle. The rule's action takes them as keywords, and they fill its sentence."""


class Doubt(dict[str, Any]):
    """Facts that only raise a suspicion. They fill the rule's warning."""


Findings: TypeAlias = Iterator[Proof | Doubt]


@dataclass(frozen=True)
class Rule:
    switch: str | None  # its name in data.rules_off
    evidence: Callable[[Log], Findings]
    action: Callable[..., None] | None = None
    acted: str = ""
    doubt: str = ""
    routine: bool = False  # whether `acted` is only a note, and no warning
    by_part: bool = False  # whether each part of a log finds its own evidence, and still all are read alike


def apply(rules: Iterable[Rule], log: Log) -> None:
    for rule in rules:
        if rule.switch and not log.settings.applies(rule.switch):
            continue
        for facts in _findings(rule, log):
            if isinstance(facts, Doubt):
                log.reading.caution(rule.doubt.format_map(facts))
                continue
            if rule.action:
                rule.action(log, **facts)
            if rule.acted:
                say = log.reading.note if rule.routine else log.reading.caution
                say(rule.acted.format_map(facts))


def _findings(rule: Rule, log: Log) -> Findings:
    """A whole log's proofs are kept, and its parts act on those."""
    name, proofs = rule.evidence.__name__, log.decisions.proofs
    if rule.by_part:
        yield from rule.evidence(log)
    elif log.is_part:
        yield from (Proof({key: log.own(fact) for key, fact in facts.items()}) for facts in proofs.get(name, ()))
    else:
        for facts in rule.evidence(log):
            if isinstance(facts, Proof):
                proofs.setdefault(name, []).append(facts)
            yield facts
