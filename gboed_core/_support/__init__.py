"""Tools that serve every subpackage, and are no part of the method."""
