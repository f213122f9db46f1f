"""The known formats of logs, and what a row of a log is."""
