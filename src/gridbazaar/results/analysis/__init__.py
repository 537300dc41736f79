"""What a result is compared with: the baselines, the bound and the causes of a failure."""
