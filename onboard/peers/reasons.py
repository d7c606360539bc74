"""Why a peer's message was not used."""

from enum import StrEnum


class Refusal(StrEnum):
    MALFORMED = "peers.refused.malformed"
    VERSION = "peers.refused.unknown_version"
    FORGED = "peers.refused.forged"  # unsigned, altered, or signed with a key that we lack
    STALE = "peers.refused.stale"
    REPLAYED = "peers.refused.replayed"
    IMPOSSIBLE = "peers.refused.impossible"
    NAME_TAKEN = "peers.refused.name_taken"
    TABLE_FULL = "peers.refused.table_full"
    DUPLICATE = "peers.duplicate"  # or just overtaken, as is usual with two transports
    FAR = "peers.out_of_range"
