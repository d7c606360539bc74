"""The outage of the whole pipeline, pooled over many two-car drives with fresh sensor errors."""
