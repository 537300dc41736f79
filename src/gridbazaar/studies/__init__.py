"""Work made of many runs: paper reproductions, program rankings, sweeps and learning."""
