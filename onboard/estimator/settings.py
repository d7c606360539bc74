"""The [estimator] table."""

from typing import Literal

from onboard.core.table import Table


class EstimatorSettings(Table, frozen=True):
    kind: Literal["default", "paper"] = "default"
