"""Pump scheduling: one network model for sewage stations, water mains and supply networks."""
