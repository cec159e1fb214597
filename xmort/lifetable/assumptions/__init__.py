"""What a population projection needs: target paths, variants and survival ratios."""
