"""A request in flight, the backlog and metrics. Knows no API dialect. Private."""
