"""Tables as values over intervals of UTC time. What has two readings is refused."""
