"""Buyers on a schedule, such as subscribers and monthly donors: the second class of the population's mixture."""
