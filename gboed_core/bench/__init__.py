"""What `make bench` measures, and the plain versions that it measures against (docs/speed.md)."""
