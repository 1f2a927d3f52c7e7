"""Where samples go and commands come from. Each output takes reports and submits commands."""
