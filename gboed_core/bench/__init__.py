"""All measuring, the browser's too, and the plain versions measured against (docs/speed.md)."""
