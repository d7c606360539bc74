"""What the beam stage counts and tells."""

from enum import StrEnum


class Reason(StrEnum):
    HEIGHT_DATUM = "beam.height_datum"
    HEIGHT_IMPLAUSIBLE = "beam.height_implausible"
    LIMITED = "beam.limited"
    PROMISE_BROKEN = "beam.promise_broken"
    NOT_COMPUTABLE = "beam.not_computable"
