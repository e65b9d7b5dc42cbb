"""The pump-scheduling problem as Pyomo models: a function for each constraint, with its equation."""
