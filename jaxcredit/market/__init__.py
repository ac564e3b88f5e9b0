"""Calendars, schedules, and discount and hazard curves."""
