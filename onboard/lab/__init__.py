"""Drive simulator, bench rig, the paper's study, scoring and the report."""
