"""The link budget: path loss, the power that a link needs, and the power that the radio may send."""

import math

import numpy as np

from onboard.beam.command import Limit
from onboard.beam.settings import BeamSettings
from onboard.support.errors import UsageError

LIGHT_M_S = 299_792_458.0
NEAREST_M = 1.0  # no path-loss model holds closer in
ROUNDING_DB = 0.005  # files and drivers carry power to two decimals

# Loss at 1 m and 1 GHz, and its growth with each decade of range and of frequency. The last two are 3GPP TR 37.885's.
_MODELS_DB = {
    "free_space": (20 * math.log10(4 * math.pi * 1e9 / LIGHT_M_S), 20.0, 20.0),
    "highway": (32.4, 20.0, 20.0),
    "urban": (38.77, 16.7, 18.2),
}
# Oxygen at sea level, at each GHz from 52 to 68: 3GPP TR 38.901, table 7.6.1-1.
_OXYGEN_DB_KM = (0, 1, 2.2, 4, 6.6, 9.7, 12.6, 14.6, 15, 14.6, 14.3, 10.5, 6.8, 3.9, 1.9, 1, 0)
_NO_LIMIT = Limit.NONE  # Python 3.11 is slow to look up an enum's members.


class Budget:
    def __init__(self, settings: BeamSettings) -> None:
        at_1_m_db, self._decade_db, frequency_db = _MODELS_DB[settings.path_loss]
        self._at_1_m_db = at_1_m_db + frequency_db * math.log10(settings.carrier_ghz)
        absorption_db_km = settings.absorption_db_km
        if absorption_db_km is None:
            absorption_db_km = float(np.interp(settings.carrier_ghz, range(52, 69), _OXYGEN_DB_KM))
        self._absorption_db_m = absorption_db_km / 1000
        self._settings, self.least_dbm = settings, settings.min_power_dbm
        self.law = self._at_1_m_db + settings.noise_dbm, self._decade_db, self._absorption_db_m  # over the noise
        self._step_db = settings.power_step_db
        self._top_step = math.floor((settings.max_power_dbm - settings.min_power_dbm) / self._step_db + 1e-9)

    def path_loss_db(self, range_m: float) -> float:
        range_m = NEAREST_M if range_m < NEAREST_M else range_m
        return self._at_1_m_db + self._decade_db * math.log10(range_m) + self._absorption_db_m * range_m

    def exponent(self, range_m: float) -> float:
        """The power of the range with which the path loss grows there."""
        return (self._decade_db + self._absorption_db_m * range_m * math.log(10)) / 10

    def least_power_dbm(self, range_m: float, gains_db: float) -> float:
        """What just reaches the threshold, with these antenna gains in all and no margin."""
        return self._settings.snr_min_db + self._settings.noise_dbm + self.path_loss_db(range_m) - gains_db

    def most_dbm(self, peak_gain_db: float) -> float:
        lawful_dbm, most_dbm = self._settings.eirp_limit_dbm - peak_gain_db, self._settings.max_power_dbm
        return lawful_dbm if lawful_dbm < most_dbm else most_dbm

    def grant(self, wanted_dbm: float, peak_gain_db: float) -> tuple[float, Limit]:
        """The radio's next step at or above the wanted power, else the highest that it may send and the reason."""
        least_dbm, step_db = self._settings.min_power_dbm, self._step_db
        lawful = math.floor((self._settings.eirp_limit_dbm - ROUNDING_DB - peak_gain_db - least_dbm) / step_db)
        wanted = (wanted_dbm - least_dbm) / step_db
        if wanted <= lawful and wanted <= self._top_step:
            return least_dbm + (math.ceil(wanted) * step_db if wanted > 0 else 0.0), _NO_LIMIT
        if lawful <= self._top_step:
            return least_dbm + lawful * step_db, Limit.EIRP
        return least_dbm + self._top_step * step_db, Limit.POWER

    def require_lawful(self, peak_gain_db: float) -> None:
        """Refuse a radio whose least power would already break the EIRP limit in its best beam."""
        eirp_dbm = self._settings.min_power_dbm + peak_gain_db
        if eirp_dbm > self._settings.eirp_limit_dbm - ROUNDING_DB:
            raise UsageError(
                f"beam.min_power_dbm gives an EIRP of {eirp_dbm:.2f} dBm in the narrowest beam, which is not below "
                "beam.eirp_limit_dbm. Lower it, or leave out the narrowest beams."
            )
