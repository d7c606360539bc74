"""The read-only view of a running daemon: a page, JSON and Prometheus metrics."""
