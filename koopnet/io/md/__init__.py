"""The formats of MD codes. Each is split into frames as it streams, and parsed only if chosen."""
