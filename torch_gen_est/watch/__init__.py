"""Everything that looks at the live training run. It writes what it sees to the tape."""
