"""Pump scheduling: how a case is prepared, solved, explained and shown."""
