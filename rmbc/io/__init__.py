"""Files: where the shipped ones are, how any is written, and how a user's table is read."""
