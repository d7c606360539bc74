"""What the beam stage counts and tells."""

from enum import StrEnum


class Reason(StrEnum):
    HEIGHT_DATUM = "beam.height_datum"
    HEIGHT_IMPLAUSIBLE = "beam.height_implausible"
    LIMITED = "beam.limited"
    UNSERVED = "beam.unserved"
    PROMISE_BROKEN = "beam.promise_broken"
    NOT_COMPUTABLE = "beam.not_computable"
    LOCKED = "beam.locked"
    LOST = "beam.lost"
    BLOCKED = "beam.blocked"
    INDIRECT = "beam.indirect"
    KNOCKED = "beam.knocked"
    NO_READINGS = "beam.no_readings"
    READINGS_BACK = "beam.readings_back"


class Refusal(StrEnum):
    """Why a reading was not used."""

    UNKNOWN = "beam.refused.reading_unknown"  # it answers no recent command: late, repeated or invented
    ABSURD = "beam.refused.reading_absurd"
    STUCK = "beam.refused.reading_stuck"
    MISFIT = "beam.refused.reading_misfit"
