"""The small tables that users give beside a log, or in its place: calendars, plans and summaries."""
