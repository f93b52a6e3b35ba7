"""Code that only earlier revisions run. Nothing here may change a result."""
