"""The command line. Only this package sees Hydra's configs."""
