"""How accurate and how honest the estimator is: on recorded drives, on damaged copies of them, and in simulation."""
