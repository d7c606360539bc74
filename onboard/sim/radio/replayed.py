"""The simulated radio between the drives of a replay, placed by their references."""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from onboard.replay.convoy import TWIN
from onboard.replay.session import Source
from onboard.scoring.link import HOLE_S
from onboard.scoring.reading import read_reference
from onboard.scoring.tracks import delayed
from onboard.sim.radio.air import SimulatedRadio
from onboard.sim.radio.model import RadioModel
from onboard.sim.radio.station import Station
from onboard.support.errors import UsageError


def radio_for(sources: Sequence[Source], peer_gap_s: float | None, model: RadioModel | None) -> SimulatedRadio:
    """Raises UsageError, with the reason, if the drives do not allow one."""
    if len(sources) < 2 and not peer_gap_s:
        raise UsageError("the simulated radio needs two cars. Name a second drive, or add --peer-gap 3.")
    stations = []
    for source in sources:
        setup, name = source.setup, source.setup.settings.node.name
        if source.reference is None:
            raise UsageError(
                f"the simulated radio needs each car's true track, and {name} has none. "
                "Put a reference.csv in its drive's folder."
            )
        reference = read_reference(source.reference)
        if len(reference["time_s"]) < 2 or np.median(np.diff(reference["time_s"])) > HOLE_S:
            raise UsageError(f"the simulated radio needs a denser track than {source.reference}. Give 5 rows a second.")
        stations.append(Station.of(setup, reference))
    if peer_gap_s:
        leader = stations[0]
        stations.append(replace(leader, name=TWIN, reference=delayed(leader.reference, peer_gap_s)))
    return SimulatedRadio(stations, model)
