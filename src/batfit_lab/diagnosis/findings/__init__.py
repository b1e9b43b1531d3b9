"""What a diagnosis says: verdicts, the table, the summary, and how they are stored."""
