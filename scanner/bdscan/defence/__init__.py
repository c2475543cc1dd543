"""What follows a finding: repair and the input guard."""
