"""Tables and arrays in: data files, and values with named columns."""
