"""A run from the command line or from `wtyd.fit`: its stages, its folder and its results."""
