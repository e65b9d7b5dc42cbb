"""What every kind of case shares: the schema, errors, time, risk, tariffs, random flows and compilation."""
