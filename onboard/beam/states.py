"""Every change of a link's state."""

from enum import IntEnum, auto

from onboard.beam.command import LinkState


class Condition(IntEnum):
    """What holds at a step. The first that applies counts."""

    LOST = auto()  # we have no pose, or the peer is gone, too long silent or no longer chosen
    NO_HEADING = auto()
    SILENT = auto()
    HEARD = auto()


_OFF, _STARTING, _TRACKING, _COASTING = LinkState.OFF, LinkState.STARTING, LinkState.TRACKING, LinkState.COASTING

# fmt: off
_TABLE = {
    #            LOST  NO_HEADING  SILENT     HEARD
    _OFF:       (_OFF, _STARTING,  _STARTING, _STARTING),
    _STARTING:  (_OFF, _STARTING,  _COASTING, _TRACKING),
    _TRACKING:  (_OFF, _STARTING,  _COASTING, _TRACKING),
    _COASTING:  (_OFF, _STARTING,  _COASTING, _TRACKING),
}
# fmt: on
NEXT_STATE = {state: dict(zip(Condition, row, strict=True)) for state, row in _TABLE.items()}
